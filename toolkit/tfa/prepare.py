"""From images to the tensors that topographic factor analysis takes."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import torch

from voxelzoo.data import Images
from voxelzoo.files.spaces import Space
from voxelzoo.fitting.family import Prepared
from voxelzoo.inference.subjects import workers
from voxelzoo.models import TFA
from voxelzoo.models.axes import for_subjects, sized
from voxelzoo.models.checks import InputError, require_instance
from voxelzoo.models.lazy import Lazy
from voxelzoo.models.tfa.data import ImageStudy, SubjectImages
from voxelzoo.results import Fit
from voxelzoo.results.layout import Layout
from voxelzoo.tfa.design import conditions_of, design_of
from voxelzoo.tfa.frame import Frame
from voxelzoo.tfa.notes import notes
from voxelzoo.tfa.nuisance import nuisance_of
from voxelzoo.tfa.scaling import ImageScaling, Raw, Survey, survey, survey_again

_FIRST_JITTER = 0.2
"""The first guess at the subjects' SD around the template: of log widths, and of centres in source sizes."""


class ImageLayout(Layout):
    """Also how each subject was scaled, and the axes of the study's coordinates."""

    scalings: list[ImageScaling]
    frame: Frame


def layout_of(fit: Fit) -> ImageLayout:
    """The layout of a fit, which must be one of `TFA`."""
    if not isinstance(layout := getattr(fit, "layout", None), ImageLayout):
        raise InputError(f"Expected a fit of TFA, got {getattr(fit, 'model', fit).__class__.__name__}.")
    return layout


def coordinates_of(space: Space) -> np.ndarray:
    """The coordinates of a space that `Images` has accepted."""
    coordinates = space.coordinates
    assert coordinates is not None
    return coordinates


def prepare_again(fit: Fit, data: Images) -> tuple[ImageStudy, ImageLayout]:
    """The study and layout of images that come after a fit."""
    layout_of(fit)
    require_instance("images", data, Images)
    _, study, layout, _ = prepare(fit.model, data, fit)
    assert isinstance(study, ImageStudy) and isinstance(layout, ImageLayout)
    return study, layout


def prepare(model: TFA, data: Images, earlier: Fit | None = None) -> Prepared:
    """The study of some images. New images of a subject of the `earlier` fit are scaled as its were."""
    fitted = [None] * len(data.subjects) if earlier is None else _fitted_indices(earlier, data)
    before = [
        None if earlier is None or j is None else _as_fitted(layout_of(earlier), j, label, space)
        for j, label, space in zip(fitted, data.subjects, data.spaces, strict=True)
    ]
    conditions = conditions_of(model, data) if earlier is None else earlier.layout.conditions
    everyone = range(len(fitted))
    nuisance = [nuisance_of(model, data, j) for j in everyone]
    raws: Sequence[Raw] = Lazy.map(Raw, data.subjects, data.values, data.run_lengths, nuisance)
    on_disk = isinstance(data.values, Lazy) and (len(fitted) > 1 or workers().remote)
    raws = raws if on_disk else list(raws)
    surveys = workers().map(partial(_survey, model.scaling), raws, before)
    kept, scalings = [own.kept for own in surveys], [own.scaling for own in surveys]
    masks = Lazy.map(_mask, data.spaces, kept)
    frame = _frame(model, data, masks) if earlier is None else layout_of(earlier).frame
    designs = [design_of(data, conditions, j) for j in everyone]
    blank = Lazy.map(partial(_blank, frame), designs, masks, [own.fitted_at for own in surveys])
    subjects: Sequence[SubjectImages] = Lazy.map(_filled, blank, raws, surveys)
    subjects = subjects if on_disk else list(subjects)
    hierarchical = len(fitted) > 1 if earlier is None else earlier.guide.template is not None
    variances = [_variances(model, own, j) for own, j in zip(surveys, fitted, strict=True)]
    if earlier is None:
        model = sized(
            model, {"subject": len(fitted), "condition": len(conditions), "source": model.n_sources}
        )
        model = _with_priors(model, frame, blank).replace(tied=False)
    else:
        model = for_subjects(model, fitted)
    noise, weight = (torch.tensor(own, dtype=torch.float64) for own in zip(*variances, strict=True))
    model = model.replace(noise_variance=noise, weight_variance=weight)
    model = with_jitter(model) if hierarchical and earlier is None else model
    study = ImageStudy(
        subjects,
        hierarchical=hierarchical,
        joint_weights=not model.weights.exchangeable,
        fitted=() if earlier is None else fitted,
        blanks=blank if on_disk else (),
        example=workers().map(_typical_image, subjects[:1])[0] if earlier is None else None,
    )
    shapes: list[tuple[int, ...]] = [
        (own.n_images, len(used)) for own, used in zip(designs, kept, strict=True)
    ]
    layout = ImageLayout(data.subjects, conditions, data.spaces, kept, shapes, scalings, frame)
    return Prepared(model, study, layout, list(notes(model, data, layout, scalings, earlier, fitted)))


def with_jitter(model: TFA) -> TFA:
    """A model whose subjects have its given spread around the template, or a first guess at it."""
    assert model.prior.log_width_mean is not None
    centre_sd = model.centre_jitter or _FIRST_JITTER * math.exp(model.prior.log_width_mean / 2)
    sds = torch.tensor([centre_sd, model.log_width_jitter or _FIRST_JITTER], dtype=torch.float64)
    return model.replace(centre_variance=sds[0] ** 2, log_width_variance=sds[1] ** 2)


def _fitted_indices(earlier: Fit, data: Images) -> list[int | None]:
    """Which of the fit's subjects each subject is. Labels decide, unless the fit has only one."""
    known = earlier.layout.subjects
    if earlier.guide.template is not None:
        return [known.index(label) if label in known else None for label in data.subjects]
    if len(data.subjects) > 1:
        raise InputError(
            f"A fit of one subject has no template, so it takes only new images of that subject; "
            f"got {len(data.subjects)} subjects."
        )
    return [0]


def _as_fitted(layout: ImageLayout, j: int, label: str, space: Space) -> tuple[np.ndarray, ImageScaling]:
    """Where each of a space's locations is among those that subject j was fitted at, and its scaling."""
    before = layout.spaces[j]
    if not space.grid.matches(before.grid):
        raise InputError(
            f"New images of subject {label} must be at its locations in the fit ({before.grid.describe()}); "
            f"got {space.grid.describe()} at other coordinates. A new subject needs a label of its own, and "
            "a fit of several subjects."
        )
    position = np.full(before.grid.size, -1)
    position[before.index[layout.kept[j]]] = np.arange(len(layout.kept[j]))
    return position[space.index], layout.scalings[j]


def _survey(kind: str, raw: Raw, before: tuple[np.ndarray, ImageScaling] | None) -> Survey:
    return survey(kind, raw) if before is None else survey_again(kind, raw, *before)


def _mask(space: Space, kept: np.ndarray) -> np.ndarray:
    return coordinates_of(space)[kept]


def _frame(model: TFA, data: Images, masks: Sequence[np.ndarray]) -> Frame:
    """The frame of the subjects' usable locations, once they are known to have room for the sources."""
    n_axes = masks[0].shape[1]
    for label, mask in zip(data.subjects, masks, strict=True):
        if model.n_sources >= len(mask):
            raise InputError(
                f"Subject {label}: cannot fit {model.n_sources} sources to {len(mask)} usable locations. "
                "Ask for fewer sources (-k)."
            )
        if mask.shape[1] != n_axes:
            raise InputError(
                f"Subject {label} has {mask.shape[1]} axes, subject {data.subjects[0]} {n_axes}."
            )
        if (mask == mask[0]).all():
            raise InputError(f"Subject {label}: all locations have the same coordinates.")
    return Frame.spanning(masks)


def _blank(frame: Frame, design: SubjectImages, mask: np.ndarray, at: np.ndarray | None) -> SubjectImages:
    coordinates = torch.from_numpy(frame.project(mask))
    return design.replace(coordinates=coordinates, fitted_at=None if at is None else torch.from_numpy(at))


def _filled(blank: SubjectImages, raw: Raw, own: Survey) -> SubjectImages:
    return blank.replace(values=torch.from_numpy(own.scaling.apply(raw, own.kept)))


def _typical_image(subject: SubjectImages) -> tuple[torch.Tensor, int]:
    """The image of median strength, and its index."""
    assert subject.values is not None
    index = int(subject.values.norm(dim=1).median(0).indices)
    return subject.values[index].clone(), index


def _variances(model: TFA, own: Survey, fitted: int | None) -> tuple[float, float]:
    """A subject's variances of noise and of weights: the fitted ones, the given ones, or a first guess."""
    if fitted is not None:
        return float(model.noise_variance[fitted]), float(model.weight_variance[fitted])
    noise = (model.noise_sd / own.scaling.unit) ** 2 if model.noise_sd else own.mean_square / 2
    return noise, model.prior.weight_sd**2 if model.prior.weight_sd else 4 * own.mean_square


def _with_priors(model: TFA, frame: Frame, subjects: Sequence[SubjectImages]) -> TFA:
    prior = model.prior
    if prior.centre_mean is not None and len(prior.centre_mean) == len(frame.origin):
        prior = prior.replace(centre_mean=frame.project(np.array(prior.centre_mean)).tolist())
    masks = Lazy.map(lambda subject: subject.coordinates, subjects)
    return model.replace(prior=prior.scaled_to(masks, model.n_sources))
