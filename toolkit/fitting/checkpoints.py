"""Checkpoints: where a fit stands, saved every so often, with enough to tell which fit it belongs to."""

import os
import time
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch

from voxelzoo.files import netcdf
from voxelzoo.files.stages import stage
from voxelzoo.files.tables import PathLike
from voxelzoo.fitting.family import Prepared
from voxelzoo.inference.engine import Engine
from voxelzoo.inference.loop import Search
from voxelzoo.inference.subjects import workers
from voxelzoo.models.checks import InputError, require_positive
from voxelzoo.models.records import Record

_STRETCH = 2**16


class Checkpoint:
    """A file from which a fit can carry on. `vz.fit` resumes from it if it exists, and keeps it up to date.

    Args:
        path: The file. Its folder is made when it is first written.
        every: The seconds of fitting between saves. A shorter fit writes nothing. 0 saves after each pass.
        afresh: Do not resume. An earlier checkpoint stays until this fit has one to put in its place.
        inputs: Any text that identifies the data, such as a checksum. Resuming needs the same.
    """

    def __init__(
        self, path: PathLike, every: float = 60.0, *, afresh: bool = False, inputs: str = ""
    ) -> None:
        require_positive("The time between checkpoints", every, or_zero=True)
        self.path, self.every, self.afresh, self.inputs = Path(path), every, afresh, inputs


class Checkpointer:
    """Keeps the checkpoint of one fit. `settings` are all that the fit depends on besides model and data."""

    def __init__(self, given: PathLike | Checkpoint, prepared: Prepared, settings: dict[str, Any]) -> None:
        self.checkpoint = own = given if isinstance(given, Checkpoint) else Checkpoint(given)
        self.path, self.every, self.prepared = own.path, own.every, prepared
        self.settings = {name: repr(value) for name, value in (settings | {"model": prepared.model}).items()}
        self.due = time.monotonic() + self.every

    def resume(self) -> Search | None:
        """The saved search, if there is one."""
        require_checkpoint_or_nothing(self.path)
        if self.checkpoint.afresh or not self.path.exists():
            return None
        saved = netcdf.read(self.path, "checkpoint")
        remedy = "Repeat the command that wrote it, or start afresh by deleting it (--overwrite)."
        for name in sorted(self.settings.keys() | saved["settings"].keys()):
            if (then := saved["settings"].get(name)) != (now := self.settings.get(name)):
                raise InputError(f"{self.path} is a checkpoint with {name} {then}, not {now}. {remedy}")
        own, theirs = self.signature, saved["signature"]
        alike = own.shape == theirs.shape and np.allclose(own, theirs, rtol=0, atol=1e-4)
        if not alike or saved.get("inputs", "") != self.checkpoint.inputs:
            raise InputError(f"{self.path} is a checkpoint of a fit to other data. {remedy}")
        return saved["search"]

    def __call__(self, engine: Engine, search: Search) -> None:
        """Save the search, if it is time to."""
        if (began := time.monotonic()) < self.due:
            return
        require_checkpoint_or_nothing(self.path)
        with stage("saving checkpoints"):
            self.path.parent.mkdir(parents=True, exist_ok=True)
            contents = {
                "settings": self.settings,
                "signature": self.signature,
                "inputs": self.checkpoint.inputs,
            }
            netcdf.write(
                self.path, contents | {"search": search.converted(engine.snapshot)}, kind="checkpoint"
            )
        # Saving takes no more than a tenth of the time.
        self.due = self.every and time.monotonic() + max(self.every, 9 * (time.monotonic() - began))

    @cached_property
    def signature(self) -> np.ndarray:
        """Two numbers for each stretch of each tensor. Unlike a hash, they survive rounding."""
        model, study = self.prepared.model, self.prepared.study
        shared = [_signature(model), _signature(study.replace(subjects=()))]
        return np.concatenate(shared + workers().map(_signature, study.subjects))


def require_checkpoint_or_nothing(path: Path) -> None:
    """Refuse a path at which a checkpoint would replace some other file."""
    if os.path.lexists(path) and not netcdf.is_saved(path, "checkpoint"):
        raise InputError(
            f"{path} is not a checkpoint, or it is damaged. Move it away, or choose another place."
        )


def _signature(record: Record) -> np.ndarray:
    sums: list[float] = []
    weights = np.random.default_rng(0).choice([-1.0, 1.0], _STRETCH) * np.linspace(0.5, 1, _STRETCH)

    def note(tensor: torch.Tensor) -> torch.Tensor:
        for stretch in tensor.flatten().split(_STRETCH):
            values = stretch.cpu().double().nan_to_num(0, 0, 0).numpy()
            length = np.linalg.norm(values) or 1.0
            sums.extend([np.log(length), values @ weights[: len(values)] / length])
        return tensor

    record.map(note)
    return np.array(sums)
