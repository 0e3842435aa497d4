"""Importing ArviZ, which before version 1 fails unless it can keep a date in the user's cache folder."""

import tempfile
from importlib import import_module
from types import ModuleType
from unittest import mock


def import_arviz() -> ModuleType:
    """The module. If the cache folder is full, read-only or damaged, a temporary one takes its place."""
    try:
        return import_module("arviz")
    except OSError:
        with (
            tempfile.TemporaryDirectory() as spare,
            mock.patch("platformdirs.user_cache_dir", return_value=spare),
        ):
            return import_module("arviz")
