"""Simulated activation maps."""

import math
from typing import Any

import numpy as np
import torch
import xarray as xr

from voxelzoo.data import Fusion, Maps
from voxelzoo.files.memory import require_memory
from voxelzoo.files.spaces import Space
from voxelzoo.fitting.draws import condition_names, draw, space_of, stacked
from voxelzoo.models import Arrangement, Emission, Independent, Parcellation
from voxelzoo.models.checks import InputError, require_count, require_positive
from voxelzoo.models.parcellation.data import Design, MapStudy, SubjectMaps
from voxelzoo.parcellation.geometry import situated
from voxelzoo.parcellation.noise import Artefacts
from voxelzoo.parcellation.posterior import group_variables
from voxelzoo.results.labelled import array


def simulate(
    model: Parcellation,
    given: dict[str, Any],
    subjects: int = 6,
    locations: Any = None,
    conditions: int = 12,
    partitions: int = 2,
    noise: float = 1.0,
    fwhm: float = 0.0,
    noise_patterns: int = 0,
    patterns_by: str = "partition",
) -> tuple[Maps | Fusion, xr.Dataset]:
    """The options of `vz.simulate` for a parcellation.

    An arrangement without parameters gets an atlas of compact parcels with soft borders. An emission
    without parameters gets standard normal profiles. A list of emissions gives a `Fusion`.

    Args:
        model: The model.
        given: Values for Pyro sites.
        subjects: How many subjects.
        locations: Their number, which lays them out on a square grid; the shape of a grid; their
            coordinates (location, axis); a mask image; or a space. By default 600, or the atlas's.
        conditions: How many conditions.
        partitions: How often each condition is measured.
        noise: The noise's standard deviation, as a multiple of the profiles'. For the multinomial
            emission, the odds that a map shows a wrong label.
        fwhm: Smooth the noise with a Gaussian kernel of this width in mm. It keeps its variance.
        noise_patterns: Give half of the noise's variance to this many patterns over conditions.
        patterns_by: Who has patterns of their own: a subject's "partition", a "subject", or the "study".
    """
    for name, count in {"subjects": subjects, "conditions": conditions, "partitions": partitions}.items():
        require_count(name, count)
    require_positive("noise", noise)
    per_location = 8 * (subjects * conditions * partitions * len(model.emissions) * 3 + 6 * model.n_parcels)
    space = _space(_default_size(model) if locations is None else locations, per_location)
    (artefacts := Artefacts(fwhm, noise_patterns, patterns_by)).check(space)
    if model.candidates:
        raise InputError("A simulation needs one number of parcels.")
    if (fwhm or noise_patterns) and any(own.sample_space == "labels" for own in model.emissions):
        raise InputError("Maps of labels cannot have smooth noise, or patterns of noise.")
    model = _with_atlas(situated(model, space, []), space)
    widths = [
        own.profile.shape[1] if "profile" in own.parameters() else conditions for own in model.emissions
    ]
    designs = [
        Design(
            torch.eye(n, dtype=torch.float64).repeat(partitions, 1),
            torch.arange(partitions).repeat_interleave(n),
        )
        for n in widths
    ]
    people = [SubjectMaps(None, j, tuple(range(len(designs)))) for j in range(subjects)]
    measured = [torch.ones(subjects, partitions, dtype=torch.bool)] * len(designs)
    model = model.for_study(study := MapStudy(people, designs, space.n_locations, measured=measured))
    model = model.with_emissions(
        [_planted(own, model.n_parcels, conditions, noise, subjects).drawn() for own in model.emissions]
    )
    sites, datasets = draw(model, study, given), []
    labels = stacked(sites, "label", subjects) + 1
    for d, (emission, design) in enumerate(zip(model.emissions, designs, strict=True)):
        values: Any = [
            emission.to_maps(sites[f"{model.site(d)}_{j}"], design).numpy() for j in range(subjects)
        ]
        if fwhm or noise_patterns:
            values = artefacts.applied(np.stack(values), labels, design, space)
        names, numbers = condition_names(widths[d]) * partitions, design.partition.numpy() + 1
        datasets.append(Maps(values, condition=names, partition=numbers, space=space))
    truth = group_variables(model, [(str(d + 1), own.conditions) for d, own in enumerate(datasets)])
    truth = truth.assign_coords(subject=datasets[0].subjects)
    truth["label"] = ("subject", "location"), labels
    return datasets[0] if len(datasets) == 1 else Fusion(datasets), truth


def _default_size(model: Parcellation) -> int:
    if model.base.is_given:
        return len(model.base.given)  # type: ignore[attr-defined]
    if getattr(model.arrangement, "graph", None) is not None:
        return model.arrangement.graph.n_locations  # type: ignore[attr-defined]
    return (
        len(model.base.atlas()) if "probability" in model.base.parameters() and not model.base.shared else 600
    )


def _space(locations: Any, bytes_each: int) -> Space:
    """Numbers and shapes become points 1 mm apart, around the origin."""
    if not isinstance(locations, int | np.integer | tuple):
        space = space_of(locations)
        require_memory(bytes_each * space.n_locations, "The simulation")
        return space
    for size in locations if isinstance(locations, tuple) else [locations]:
        require_count("locations", size)
    count = math.prod(locations) if isinstance(locations, tuple) else int(locations)
    require_memory(bytes_each * count, "The simulation")
    shape = locations if isinstance(locations, tuple) else (math.isqrt(count - 1) + 1,) * 2
    cells = np.column_stack(np.unravel_index(np.arange(count), shape, order="F"))
    return Space.of_points(count, cells - cells.max(0) / 2)


def _with_atlas(model: Parcellation, space: Space) -> Parcellation:
    base, sizes = model.base, (space.n_locations, model.n_parcels)
    if "probability" not in (own := base.parameters()):
        base = base.start(*sizes).replace(**own)
        if "probability" in base.parameters() and not base.shared:
            places = np.arange(space.n_locations)[:, None] if space.coordinates is None else space.coordinates
            base = _holding(base, places, model.n_parcels)
    if type(base).atlas is not Arrangement.atlas and base.atlas().shape != sizes:
        raise InputError(f"The atlas has shape {tuple(base.atlas().shape)}, not {sizes}.")
    arrangement: Any = model.with_base(base).arrangement
    if not model.normalised and not arrangement.parameters():
        arrangement = arrangement.start(*sizes)
    return model.replace(arrangement=arrangement)


def _holding(base: Independent, places: np.ndarray, n_parcels: int) -> Independent:
    """The arrangement with probabilities that fall with the distance from well-spread seeds."""
    points = torch.tensor(places, dtype=torch.float64)
    if hasattr(base, "mirror"):
        points = points[torch.arange(len(points)).minimum(base.mirror)]
    seeds = points[torch.randint(len(points), (1,))]
    for _ in range(n_parcels // base.copies - 1):
        seeds = torch.cat([seeds, points[torch.cdist(points, seeds).amin(1).argmax()].unsqueeze(0)])
    distance = torch.cdist(points, seeds).square()
    probability = (-2 * distance / distance.amin(1).mean().clamp(min=1e-9)).softmax(1).clamp(min=1e-12)
    total = base.pool(probability.T.repeat(base.copies, 1))
    return base.replace(probability=(total / total.sum(0)).T.float())


def _planted(emission: Emission, n_parcels: int, conditions: int, noise: float, subjects: int) -> Emission:
    own = emission.parameters()
    profile = own.get("profile", torch.randn(n_parcels, conditions)).double()
    if len(profile) != n_parcels:
        raise InputError(
            f"The emission has profiles for {len(profile)} parcels, but the model has {n_parcels}."
        )
    unit = profile.square().mean().sqrt() if "profile" in own else 1.0
    started = emission.planted(profile, profile.new_tensor(noise) * unit).for_subjects(subjects)
    planted = started.replace(**own)
    same = all(value.shape == getattr(started, name).shape for name, value in own.items())
    if not same and any(
        v.shape != getattr(started, n).shape for n, v in planted.for_subjects(subjects).parameters().items()
    ):
        shapes = {name: array(value).shape for name, value in started.parameters().items()}
        raise InputError(f"The parameters of {emission!r} must have the shapes {shapes}.")
    return planted if same else planted.for_subjects(subjects)
