"""From activation maps to the tensors that parcellation takes."""

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from voxelzoo.data import Maps
from voxelzoo.data.fusion import Fusion, datasets_of
from voxelzoo.files.spaces import Space, require_same_grid, same_columns
from voxelzoo.fitting.family import Prepared
from voxelzoo.inference.starts import thin
from voxelzoo.inference.subjects import workers
from voxelzoo.models import Emission, Multinomial, Parcellation, VonMisesFisher
from voxelzoo.models.checks import InputError
from voxelzoo.models.lazy import Lazy, recipes
from voxelzoo.models.parcellation.data import Design, MapStudy, SubjectMaps
from voxelzoo.parcellation.geometry import situated
from voxelzoo.results import Fit
from voxelzoo.results.layout import Layout


class MapLayout(Layout):
    """A layout that knows the name and conditions of each data set. Plain maps are one data set, named ""."""

    datasets: list[tuple[str, list[str]]]


def prepare(model: Parcellation, data: Maps | Fusion, earlier: Fit | None = None) -> Prepared:
    """The study of some maps. New maps take the data sets, conditions and locations of the `earlier` fit."""
    notes = list[str]()
    if earlier is None:
        space, datasets = data.spaces[0], datasets_of(data)
        conditions = [(name, maps.conditions) for name, maps in datasets.items()]
        weights = list(data.weights.values()) if isinstance(data, Fusion) else [1.0]
        model = situated(_with_emission_for_each(model, len(datasets)), space, notes)
        designs: list[Any] = [None] * len(datasets)
    else:
        layout: Any = earlier.layout
        space, conditions, designs = layout.spaces[0], layout.datasets, list(earlier.data.designs)  # type: ignore[attr-defined]
        datasets, weights = _recognised(data, dict(conditions)), [design.weight for design in designs]

    pieces: dict[str, dict[int, Any]] = {label: {} for label in data.subjects}
    for d, (name, own) in enumerate(conditions):
        if (maps := datasets.get(name)) is not None:
            designs[d] = _design(maps, own, weights[d], model.emissions[d])
            values = maps.raw if isinstance(model.emissions[d], Multinomial) else maps.values
            for label, recipe in zip(
                maps.subjects, recipes(_moved(values, maps.spaces[0], space, notes)), strict=True
            ):
                pieces[label][d] = recipe
    subjects = Lazy([partial(_subject, j, own) for j, own in enumerate(pieces.values())])
    study = MapStudy([], designs, space.n_locations)
    bits = reduce(np.bitwise_or, workers().map(partial(_survey, model, study), subjects, data.subjects))
    seen = torch.from_numpy(np.unpackbits(bits).nonzero()[0])
    if earlier is None:
        _check_model(model, study, len(seen), len(subjects))
    study = study.replace(
        subjects=subjects,
        probes=thin(seen, max(2000, 60 * model.n_parcels)),
        blanks=[SubjectMaps(None, j, tuple(own)) for j, own in enumerate(pieces.values())],
    )
    names = [f"{name}: {each}" if len(conditions) > 1 else each for name, own in conditions for each in own]
    shapes: list = [(sum(len(designs[d].matrix) for d in own), space.n_locations) for own in pieces.values()]
    everywhere = [np.arange(space.n_locations)] * len(shapes)
    layout = MapLayout(data.subjects, names, [space] * len(shapes), everywhere, shapes, conditions)
    return Prepared(model, study, layout, list(dict.fromkeys(notes)))


def _with_emission_for_each(model: Parcellation, n_datasets: int) -> Parcellation:
    emissions = model.emissions * (n_datasets if len(model.emissions) == 1 else 1)
    if len(emissions) != n_datasets:
        raise InputError(f"The model has {len(emissions)} emissions, but there are {n_datasets} data sets.")
    return model.with_emissions(
        [
            own.replace(n_labels=model.n_parcels) if isinstance(own, Multinomial) else own.clone()
            for own in emissions
        ]
    )


def _recognised(data: Maps | Fusion, known: dict[str, list[str]]) -> dict[str, Maps]:
    """New data sets under the names of the fit's. Plain maps are known by their conditions."""
    datasets = datasets_of(data)
    if len(datasets) == len(known) == 1:
        return dict(zip(known, datasets.values(), strict=True))
    if isinstance(data, Maps):
        names = [name for name, own in known.items() if set(own) == set(data.conditions)]
        datasets = {names[0]: data} if len(names) == 1 else datasets
    if not datasets.keys() <= known.keys():
        raise InputError(
            f"The fit has the data sets {', '.join(known) or 'of one vz.Maps'}. "
            "Say which the new maps belong to, with vz.Fusion({name: maps})."
        )
    return datasets


def _design(maps: Maps, conditions: list[str], weight: float, emission: Emission) -> Design:
    if isinstance(emission, Multinomial):
        conditions = maps.conditions  # every map is a copy of the labels, whatever its name
    if set(conditions) != set(maps.conditions):
        raise InputError(f"The fit has the conditions {conditions}, but the new maps have {maps.conditions}.")
    matrix = maps.matrix[:, [maps.conditions.index(name) for name in conditions]]
    partitions, partition = np.unique(maps.partition, return_inverse=True)
    design = Design(torch.tensor(matrix), torch.tensor(partition), weight)
    if isinstance(emission, VonMisesFisher):
        _check_directions(design, partitions)
    return design


def _check_directions(design: Design, partitions: np.ndarray) -> None:
    n_conditions = design.matrix.shape[1]
    if n_conditions < 2:
        raise InputError("The von Mises-Fisher emission needs at least 2 conditions, got 1.")
    for name, rank in zip(partitions, torch.linalg.matrix_rank(design.blocks()).tolist(), strict=True):
        if rank < n_conditions:
            raise InputError(
                f"Partition {name} measures {rank} of the {n_conditions} conditions, and the "
                "von Mises-Fisher emission needs all of them in each. Join partitions, or "
                "use the Gaussian emission."
            )


def _moved(values: Sequence[np.ndarray], own: Space, space: Space, notes: list[str]) -> Sequence[np.ndarray]:
    """Maps on `own` at the locations of `space`, which is on the same grid."""
    if same_columns(own, space) or own.matches(space):
        return values
    require_same_grid(own, "The new data", space, "the fit")
    if outside := len(np.setdiff1d(own.index, space.index)):
        notes.append(f"{outside} locations of the new maps lie outside the fit's, and are left out.")
    return Lazy.map(partial(_columns, own.fill(np.arange(own.n_locations), -1)[space.index]), values)


def _columns(source: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.where(source >= 0, values[:, source], np.nan)


def _subject(index: int, pieces: dict[int, Any]) -> SubjectMaps:
    blocks = [np.require(read(), requirements=["C", "W"]) for read in pieces.values()]
    return SubjectMaps(
        torch.from_numpy(np.concatenate(blocks) if blocks[1:] else blocks[0]), index, tuple(pieces)
    )


def _survey(model: Parcellation, study: MapStudy, subject: SubjectMaps, label: str) -> np.ndarray:
    """A bit for each location, which says whether the subject has data there."""
    seen: Any = False
    for dataset, values in study.pieces(subject).items():
        assert values is not None
        emission, design = model.emissions[dataset], study.designs[dataset]
        if isinstance(emission, Multinomial):
            own: Tensor = emission.observations(values, design)[1].any(1)
        else:
            own = design.present(values).any(0)
        if not own.any():
            raise InputError(f"Subject {label}: no location has data in every map of a partition.")
        seen = own | seen
    return np.packbits(seen.numpy())


def _check_model(model: Parcellation, study: MapStudy, n_seen: int, n_subjects: int) -> None:
    """Refuse a model that the data cannot support, or whose frozen parts were made for other data."""
    n_parcels, arrangement = model.n_parcels, model.arrangement
    if n_parcels > n_seen:
        raise InputError(f"Cannot make {n_parcels} parcels from {n_seen} locations with data.")
    for part in (arrangement, model.base, *model.emissions):
        if part.frozen and not part.parameters():
            raise InputError(
                f"{type(part).__name__} is frozen, but has no values. Take it from a fit's model."
            )
    if arrangement.frozen or model.base.frozen:
        _require_shape(
            "arrangement", model.base.atlas(), (study.n_locations, n_parcels), "locations and parcels"
        )
    for emission, design in zip(model.emissions, study.designs, strict=True):
        if emission.frozen and "profile" in emission.parameters():
            _require_shape(
                "emission", emission.profile, (n_parcels, design.matrix.shape[1]), "parcels and conditions"
            )
        if emission.frozen:
            for name, wanted in emission.for_subjects(n_subjects).parameters().items():
                _require_shape("emission", getattr(emission, name), tuple(wanted.shape), f"values of {name}")


def _require_shape(part: str, value: Tensor, wanted: tuple[int, ...], axes: str) -> None:
    if value.shape != wanted:
        raise InputError(f"The frozen {part} has {tuple(value.shape)} {axes}, but this fit needs {wanted}.")
