"""SVI and black-box inference as engines, both on random batches of images and locations."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any

import torch
from pyro import poutine

from voxelzoo.guides import Guide
from voxelzoo.inference.batches import BatchedVI, partitions
from voxelzoo.inference.completing import explaining
from voxelzoo.inference.estimator import Objective, Structure
from voxelzoo.inference.svi import Lender, SVIState
from voxelzoo.inference.tfa.black_box import is_the_papers, surrogate_loss
from voxelzoo.models import TFA, Model, Noise
from voxelzoo.models.checks import InputError, require_count
from voxelzoo.models.sites import sites_of
from voxelzoo.models.tfa.data import ImageStudy


class SubsampledVI(BatchedVI):
    """SVI in which a pass cuts each subject's data into random blocks, and takes a step for each.

    Args:
        model: The model.
        study: The data.
        lender: The closed-form engine.
        image_batch: The most images of a subject in one step. By default all.
        location_batch: The most locations of a subject in one step. By default all.
        options: Those of `StochasticVI`.
    """

    model: TFA

    def __init__(
        self,
        model: Model,
        study: ImageStudy,
        lender: Lender | None = None,
        *,
        image_batch: int | None = None,
        location_batch: int | None = None,
        **options: Any,
    ) -> None:
        sizes = {"image_batch": image_batch, "location_batch": location_batch}
        super().__init__(model, study, lender, sizes, **options)
        self.study: ImageStudy = self.study.replace(blanks=())  # the guide is to see each batch's images
        self.image_batch, self.location_batch = image_batch, location_batch

    def scales_batches(self) -> bool:
        """Other parts are given all of a subject's data, or treat each location by itself."""
        return type(self.model.noise).distribution is Noise.distribution

    def adopt(self, model: Model, guide: Guide) -> SVIState:
        state = super().adopt(model, guide)
        if type(model).forward is not TFA.forward and (batch := next(self.batches())) is not self.study:
            part, whole = (_weight_of_data(state.model.clone(), own) for own in (batch, self.study))
            if not math.isclose(part, whole, rel_tol=1e-5):
                raise InputError(
                    f"{type(model).__name__} counts a batch as {part / whole:.0%} of the data. A program of "
                    "your own must observe images in `subject.plate(j)`, scaled by "
                    "`subject.location_weight`. Or leave out image_batch and location_batch."
                )
        return state

    def batches(self) -> Iterator[ImageStudy]:
        subjects = self.study.subjects
        rows = partitions([subject.n_images for subject in subjects], self.image_batch)
        columns = partitions([len(subject.coordinates) for subject in subjects], self.location_batch)
        if len(rows) == len(columns) == 1:
            yield self.study
            return
        for own_columns, own_rows in product(columns, rows):
            blocks = zip(subjects, own_rows, own_columns, strict=True)
            yield self.study.replace(subjects=[subject.batch(*block) for subject, *block in blocks])


def _weight_of_data(model: Model, study: ImageStudy) -> float:
    """How many values a program observes, each counted as often as its scale says."""
    with torch.no_grad(), poutine.block(), explaining(f"Running {type(model).__name__} on a batch"):
        sites = sites_of(model, study).values()
    return sum(
        float(torch.as_tensor(own["scale"]).double().mean()) * own["value"].numel()
        for own in sites
        if own["is_observed"]
    )


class BlackBoxVI(SubsampledVI):
    """The paper's inference: Adam on score-function gradients. The arguments are those of `SubsampledVI`.

    A step holds every particle's copy of its batch, so batches are bounded by default.
    """

    def __init__(
        self,
        model: Model,
        study: ImageStudy,
        lender: Lender | None = None,
        *,
        learning_rate: float = 0.05,
        particles: int = 50,
        image_batch: int = 100,
        location_batch: int = 2000,
    ) -> None:
        require_count("particles", particles, minimum=2)
        super().__init__(
            model,
            study,
            lender,
            learning_rate=learning_rate,
            particles=particles,
            image_batch=image_batch,
            location_batch=location_batch,
        )

    def require_batches(self, given: object) -> None:
        if given is not None or not (self.lender and self.lender.applies and is_the_papers(self.model)):
            raise InputError('Black-box gradients are written for the paper\'s model and guide. Use "svi".')

    def objective(self, model: Callable, guide: Callable, structure: Structure | None) -> Objective:
        return Objective(model, guide, partial(surrogate_loss, particles=self.particles))
