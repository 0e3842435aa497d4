"""From images to the tensors that topographic factor analysis takes."""

import numpy as np
import torch

from voxelzoo.containers import Images, usable
from voxelzoo.family import Layout, Prepared
from voxelzoo.models import TFA
from voxelzoo.models.checks import InputError
from voxelzoo.models.tfa.data import ImageStudy, SubjectImages
from voxelzoo.results import Fit


class ImageLayout(Layout):
    """Also how each subject was scaled: the study holds (values − offset) / scale, both (location,)."""

    offsets: list[np.ndarray]
    scales: list[np.ndarray]

    def unit(self, j: int) -> float:
        """What 1 in subject j's scaled data stands for. Data that was z-scored by location stays in z."""
        return float(self.scales[j][0]) if np.ptp(self.scales[j]) == 0 else 1.0


def prepare(model: TFA, data: Images, earlier: Fit | None = None) -> Prepared:
    """The study of some images. New images are scaled as the `earlier` fit's were."""
    if len(data.subjects) != 1:
        raise InputError(f"TFA fits one subject, got {len(data.subjects)}: {', '.join(data.subjects)}.")
    values, space, notes = data.values[0], data.spaces[0], list[str]()
    if earlier is None:
        kept = _usable_locations(model, values, notes)
        offset, scale = _scaling(model, values[:, kept])
    else:
        assert isinstance(earlier.layout, ImageLayout)
        kept, offset, scale = _as_before(earlier.layout, data)
    assert space.coordinates is not None
    scaled, coordinates = (values[:, kept] - offset) / scale, torch.tensor(space.coordinates[kept])
    subject = SubjectImages(
        torch.from_numpy(np.ascontiguousarray(scaled, np.float32)), coordinates, len(values)
    )
    layout = ImageLayout(data.subjects, [], [space], [kept], [scaled.shape], [offset], [scale])
    if earlier is None:
        model = _scaled_model(model, coordinates, float(np.sqrt(np.mean(scaled**2))), layout.unit(0))
    return Prepared(model, ImageStudy([subject]), layout, notes)


def _usable_locations(model: TFA, values: np.ndarray, notes: list[str]) -> np.ndarray:
    kept = np.flatnonzero(np.isfinite(values).all(0) & usable([values]))
    if not len(kept):
        raise InputError("No location is finite and varies from image to image.")
    if model.n_sources >= len(kept):
        raise InputError(f"Cannot fit {model.n_sources} sources to {len(kept)} usable locations.")
    if dropped := values.shape[1] - len(kept):
        notes.append(f"Left out {dropped} of {values.shape[1]} locations that are missing or constant.")
    return kept


def _scaling(model: TFA, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean, variance = values.mean(0, dtype=np.float64), values.var(0, dtype=np.float64)
    if model.scaling == "none":
        return np.zeros_like(mean), np.ones_like(mean)
    return mean, np.sqrt(variance if model.scaling == "location" else np.full_like(variance, variance.mean()))


def _scaled_model(model: TFA, coordinates: torch.Tensor, spread: float, unit: float) -> TFA:
    if not (coordinates != coordinates[0]).any():
        raise InputError("All locations have the same coordinates.")
    model = model.replace(prior=model.prior.scaled_to(coordinates, model.n_sources, spread))
    if model.noise_sd is None:
        return model
    return model.replace(noise_variance=coordinates.new_tensor(model.noise_sd / unit) ** 2)


def _as_before(layout: ImageLayout, data: Images) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The locations of the new images that the fit used, with the offset and scale that it gave them."""
    before, space = layout.spaces[0], data.spaces[0]
    if not space.grid.matches(before.grid):
        raise InputError(
            f"New images must be at the fit's locations ({before.grid.describe()}); "
            f"got {space.grid.describe()} at other coordinates."
        )
    finite = np.flatnonzero(np.isfinite(data.values[0]).all(0))
    _, own, fitted = np.intersect1d(space.index[finite], before.index[layout.kept[0]], return_indices=True)
    if not len(own):
        raise InputError("The new images have no finite location in common with the fit.")
    return finite[own], layout.offsets[0][fitted], layout.scales[0][fitted]
