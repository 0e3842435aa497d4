"""What a command was asked to do, as a result remembers it: its settings, and the checksums of its files."""

import hashlib
import json
import os
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from voxelzoo.data import Data
from voxelzoo.files.seal import checksum
from voxelzoo.files.stages import stage
from voxelzoo.inference.subjects import workers
from voxelzoo.models import Model
from voxelzoo.results import Fit

_NOT_OF_THE_FIT = {
    *("out", "quiet", "overwrite", "resume", "checkpoint_every", "no_report", "resample", "bids"),
    *("workers", "scheduler", "spread", "device", "known_methods"),
}


def named_files(arguments: Namespace) -> list[str]:
    """The files that the command names. Some, such as an atlas, go into the model and not the data."""
    values = (value for name, value in vars(arguments).items() if name not in _NOT_OF_THE_FIT)
    return [word for value in values for word in _words(value) if os.path.isfile(word)]  # noqa: PTH113


def request(arguments: Namespace, model: Model, data: Data) -> dict[str, Any]:
    """Files go by their contents, so a study that has moved is still the same."""
    named = [name for name in named_files(arguments) if Path(name).suffix]  # a column may share a file's name
    read = [Path(name).absolute() for name in (*data.inputs, *named)]
    sidecars = [path.with_name(path.name.removesuffix(".gz")).with_suffix(".json") for path in read]
    with stage("reading"):
        sums = workers().map(checksum, list(dict.fromkeys(filter(Path.is_file, read + sidecars))))
    facts = [sums, data.subjects, [data.facts(j) for j in range(len(data.subjects))]]
    settings = {
        name: " ".join(Path(word).name for word in _words(value)) or value
        for name, value in vars(arguments).items()
        if name not in _NOT_OF_THE_FIT and value is not None and not callable(value)
    }
    return {
        "model": repr(model),
        "settings": json.loads(json.dumps(settings, default=str)),
        "data": hashlib.sha256(json.dumps(facts, default=str).encode()).hexdigest(),
    }


def difference(result: Fit, now: dict[str, Any]) -> str | None:
    """Why a finished fit is not what a request would make, if it is not."""
    if (then := result.provenance.get("command")) is None:
        return "It has no record of a command that made it."
    if then["model"] != now["model"]:
        return f"It is of {then['model']}, not of {now['model']}."
    if then["data"] != now["data"]:
        return "It is a fit to other data."
    used = {"method": result.method} | result.settings.contents()
    for name in sorted(then["settings"].keys() | now["settings"].keys()):
        was, asked = then["settings"].get(name), now["settings"].get(name)
        if asked != was and (asked is None or asked != used.get(name)):
            was, asked = ("the default" if value is None else value for value in (was, asked))
            return f"Its {name.replace('_', '-')} is {was}, not {asked}."
    return None


def _words(value: Any) -> Iterator[str]:
    for item in value if isinstance(value, list | tuple) else [value]:
        if isinstance(item, str | Path):
            yield str(item)
