"""Coordinate ascent between a subject's sources and the noise variance."""

import torch

from voxelzoo.guides.tfa import SourceFactors, TFAGuide
from voxelzoo.inference.closed_form import ClosedForm, State
from voxelzoo.inference.engine import Settings
from voxelzoo.inference.subjects import Statistics
from voxelzoo.inference.tfa import bound
from voxelzoo.inference.tfa.bound import Products, ReducedImages
from voxelzoo.inference.tfa.newton import improve_sources
from voxelzoo.inference.tfa.start import greedy_sources
from voxelzoo.models import TFA
from voxelzoo.models.tfa.data import ImageStudy, SubjectImages

TFAState = State[TFA, TFAGuide]


class ImageStatistics(Statistics):
    """The expected squared error of the images, and their own sum of squares."""

    squared_error: float
    energy: float


class TFAEngine(ClosedForm[TFA, TFAGuide]):
    """The closed-form engine of `TFA`."""

    defaults = Settings(restarts=1, max_iter=200, tol=1e-5)

    @staticmethod
    def reduce(model: TFA, study: ImageStudy, subject: SubjectImages) -> ReducedImages:
        assert subject.values is not None
        values = subject.values.to(study.dtype)
        return ReducedImages(
            values, subject.coordinates.double(), float(values.square().sum(dtype=torch.float64))
        )

    def start(self, restart: int) -> TFAState:
        model = self.model
        if model.noise_sd is None:
            model = model.replace(
                noise_variance=torch.tensor(self.subjects.gather(_mean_square)[0] / 2).double()
            )
        return self.sweep(_first_step, model, TFAGuide())

    def extend(self, model: TFA, guide: TFAGuide) -> TFAState:
        return self.sweep(_weights_step, model, guide, guide.subjects)

    def held_step(self, state: TFAState) -> TFAState:
        return state

    @staticmethod
    def local_step(
        shared: TFA, subject: ReducedImages, local: SourceFactors
    ) -> tuple[SourceFactors, Statistics]:
        return _scored(shared, subject, *improve_sources(shared, subject, local))

    @staticmethod
    def measure(
        shared: TFA, subject: ReducedImages, factors: SourceFactors
    ) -> tuple[SourceFactors, Statistics]:
        return _scored(shared, subject, factors, bound.products(shared, subject, factors))

    def global_step(self, state: TFAState) -> tuple[TFA, TFAGuide]:
        """σ² is the mean squared error, kept above what rounding alone would leave."""
        model, total = state.model, state.statistics
        if model.noise_sd is not None:
            return model, state.guide
        variance = max(total.squared_error, 1e-6 * total.energy) / total.size
        return model.replace(noise_variance=model.noise_variance.new_tensor(variance)), state.guide


def _mean_square(images: ReducedImages) -> float:
    return images.energy / images.values.numel()


def _first_step(model: TFA, images: ReducedImages, local: None) -> tuple[SourceFactors, Statistics]:
    return _weights_step(model, images, greedy_sources(model, images))


def _weights_step(model: TFA, images: ReducedImages, q: SourceFactors) -> tuple[SourceFactors, Statistics]:
    moments = bound.products(model, images, q)
    return _scored(model, images, bound.with_best_weights(model, q, moments), moments)


def _scored(
    model: TFA, images: ReducedImages, q: SourceFactors, moments: Products
) -> tuple[SourceFactors, Statistics]:
    error = bound.squared_error(images, q, moments)
    elbo = bound.elbo(model, images, q, error)
    return q, ImageStatistics(float(elbo), images.values.numel(), float(error), images.energy)
