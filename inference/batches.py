"""SVI on minibatches of subjects and locations. A batch's log density estimates the whole without bias."""

import math
from collections.abc import Callable, Iterator
from itertools import product
from typing import Any

import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor

from voxelzoo.guides import Guide
from voxelzoo.inference.svi import Lender, StochasticVI, SVIState
from voxelzoo.models.checks import InputError, require_count
from voxelzoo.models.program import Model
from voxelzoo.models.study import Batch, Study


class BatchedVI(StochasticVI):
    """SVI in which a pass may cut the data into random blocks, and take a step for each.

    Args:
        model: The model.
        study: The data.
        lender: The closed-form engine.
        sizes: The options that bound a block, by name. None is no bound.
        options: Those of `StochasticVI`.
    """

    def __init__(
        self, model: Model, study: Study, lender: Lender | None, sizes: dict[str, int | None], **options: Any
    ) -> None:
        super().__init__(model, study, lender, **options)
        self._sizes = {name: size for name, size in sizes.items() if size is not None}
        for name, size in self._sizes.items():
            require_count(name, size)
        self.require_batches(self.given)

    def scales_batches(self) -> bool:
        """Whether the model is known to give a batch a log density that estimates the whole."""
        return self.lender is not None and self.lender.applies

    def require_batches(self, given: object) -> None:
        """Refuse batches for a model that may not scale them, or if a user's guide is `given`."""
        if self._sizes and (given is not None or not self.scales_batches()):
            raise InputError(
                f"Leave out {' and '.join(self._sizes)}. Batches need the family's own likelihood and guide, "
                "since a program of your own may take a batch for all of the data."
            )

    def adopt(self, model: Model, guide: Guide) -> SVIState:
        self.require_batches(guide.completion and guide.completion.given)
        return super().adopt(model, guide)


class MinibatchVI(BatchedVI):
    """SVI on blocks of subjects and locations.

    Args:
        model: The model.
        study: The data. Each subject's `values` has the locations on its last axis.
        lender: The closed-form engine.
        subject_batch: The most subjects in one step. By default all.
        location_batch: The most locations of a subject in one step. By default all.
        options: Those of `StochasticVI`.
    """

    shared_locations = False
    """Whether all subjects have the same locations, and so get the same block of them."""

    def __init__(
        self,
        model: Model,
        study: Study,
        lender: Lender | None = None,
        *,
        subject_batch: int | None = None,
        location_batch: int | None = None,
        **options: Any,
    ) -> None:
        sizes = {"subject_batch": subject_batch, "location_batch": location_batch}
        super().__init__(model, study, lender, sizes, **options)
        self.subject_batch, self.location_batch = subject_batch, location_batch

    def batches(self) -> Iterator[Study]:
        if self.subject_batch is None and self.location_batch is None:
            yield self.study
            return
        sizes = [subject.values.shape[-1] for subject in self.study.subjects]
        blocks = partitions(sizes[:1] if self.shared_locations else sizes, self.location_batch)
        for (chosen,), own in product(partitions([len(sizes)], self.subject_batch), blocks):
            columns = list(own) * (len(sizes) // len(own)) if len(blocks) > 1 else None
            yield _restricted(self.study, Batch(sorted(chosen.tolist()), columns, sizes))


def partitions(sizes: list[int], at_most: int | None) -> list[tuple[Tensor, ...]]:
    """For each block, the random indices that every subject gives it. None is empty."""
    n_blocks = 1 if at_most is None else min(math.ceil(max(sizes) / at_most), min(sizes))
    return list(zip(*(torch.randperm(size).tensor_split(n_blocks) for size in sizes), strict=True))


def scaled(program: Callable) -> Callable:
    """A program in which each location of a batch counts for those that it stands for."""

    def run(study: Study) -> Any:
        if study.batch is None or study.batch.columns is None:
            return program(study)
        with _ScaleLocations(study.batch):
            return program(study)

    return run


class _ScaleLocations(Messenger):
    def __init__(self, batch: Batch) -> None:
        super().__init__()
        self.weights = {f"locations_{j}": batch.location_weight(j) for j in batch.subjects}

    def _pyro_sample(self, msg: dict) -> None:
        for plate in msg["cond_indep_stack"]:
            msg["scale"] = msg["scale"] * self.weights.get(plate.name, 1.0)


def _restricted(study: Study, batch: Batch) -> Study:
    if batch.columns is None:
        return study.replace(batch=batch)
    subjects = list(study.subjects)
    for j in batch.subjects:
        size = {"n_locations": len(batch.columns[j])} if subjects[j].holds("n_locations") else {}
        subjects[j] = subjects[j].replace(values=subjects[j].values[..., batch.columns[j]], **size)
    size = {"n_locations": len(batch.columns[0])} if study.holds("n_locations") else {}
    return study.replace(subjects=subjects, batch=batch, **size)
