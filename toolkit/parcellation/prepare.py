"""From activation maps to the tensors that parcellation takes."""

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from voxelzoo.data import Maps
from voxelzoo.data.designs import match_by_order
from voxelzoo.data.fusion import Fusion, datasets_of
from voxelzoo.data.locations import at_columns, columns_for
from voxelzoo.data.provenance import relative_weight
from voxelzoo.files.spaces import Space, require_same_grid, same_columns
from voxelzoo.fitting.family import Prepared
from voxelzoo.inference.parcellation.choice import choose
from voxelzoo.inference.starts import thin
from voxelzoo.inference.subjects import workers
from voxelzoo.models import Emission, Parcellation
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
        for d, (name, _) in enumerate(conditions):
            if name in datasets:
                weights[d] *= relative_weight(datasets[name].provenance, earlier.provenance, name)

    pieces: dict[str, dict[int, Any]] = {label: {} for label in data.subjects}
    for d, (name, own) in enumerate(conditions):
        if (maps := datasets.get(name)) is not None:
            designs[d] = _design(maps, own, weights[d], model.emissions[d])
            values = maps.raw if model.emissions[d].sample_space == "labels" else maps.values
            for label, recipe in zip(
                maps.subjects, recipes(_moved(values, maps.spaces[0], space, notes)), strict=True
            ):
                pieces[label][d] = recipe
    subjects = Lazy([partial(_subject, j, own) for j, own in enumerate(pieces.values())])
    study = MapStudy([], designs, space.n_locations)
    bits, partitions = zip(*workers().map(partial(_survey, model, study), subjects), strict=True)
    seen = torch.from_numpy(np.unpackbits(reduce(np.bitwise_or, bits)).nonzero()[0])
    measured = [torch.stack(own) for own in zip(*partitions, strict=True)]
    for (name, _), has in zip(conditions, measured, strict=True):
        if name in datasets:
            _require_data(datasets[name], dict(zip(data.subjects, has, strict=True)))
    study = study.replace(
        subjects=subjects,
        probes=thin(seen, max(2000, 60 * model.n_parcels)),
        blanks=[SubjectMaps(None, j, tuple(own)) for j, own in enumerate(pieces.values())],
        measured=measured,
    )
    model = model.for_study(study)
    if earlier is None:
        _check_model(model, study, len(seen), len(subjects))
        model = choose(model, study, seen, notes)
    names = [f"{name}: {each}" if len(conditions) > 1 else each for name, own in conditions for each in own]
    shapes: list = [(sum(len(designs[d].matrix) for d in own), space.n_locations) for own in pieces.values()]
    everywhere = [np.arange(space.n_locations)] * len(shapes)
    layout = MapLayout(data.subjects, names, [space] * len(shapes), everywhere, shapes, conditions)
    return Prepared(model, study, layout, list(dict.fromkeys(notes)))


def _with_emission_for_each(model: Parcellation, n_datasets: int) -> Parcellation:
    emissions = model.emissions * (n_datasets if len(model.emissions) == 1 else 1)
    if len(emissions) != n_datasets:
        raise InputError(f"The model has {len(emissions)} emissions, but there are {n_datasets} data sets.")
    return model.with_emissions([own.for_parcels(model.n_parcels).clone() for own in emissions])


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
    # Every map of labels is a copy of the same labels, whatever its name.
    if emission.sample_space == "labels" or match_by_order(conditions, maps.conditions):
        conditions = maps.conditions
    if set(conditions) != set(maps.conditions):
        raise InputError(f"The fit has the conditions {conditions}, but the new maps have {maps.conditions}.")
    matrix = maps.matrix[:, [maps.conditions.index(name) for name in conditions]]
    partitions, partition = np.unique(maps.partition, return_inverse=True)
    design = Design(torch.tensor(matrix), torch.tensor(partition), weight)
    emission.check(design, list(partitions))
    return design


def _moved(values: Sequence[np.ndarray], own: Space, space: Space, notes: list[str]) -> Sequence[np.ndarray]:
    """Maps on `own` at the locations of `space`, which is on the same grid."""
    if same_columns(own, space) or own.matches(space):
        return values
    require_same_grid(own, "The new data", space, "the fit")
    if outside := len(np.setdiff1d(own.index, space.index)):
        notes.append(f"{outside} locations of the new maps lie outside the fit's, and are left out.")
    return Lazy.map(partial(at_columns, columns_for(space, own)), values)


def _subject(index: int, pieces: dict[int, Any]) -> SubjectMaps:
    blocks = [np.require(read(), requirements=["C", "W"]) for read in pieces.values()]
    return SubjectMaps(
        torch.from_numpy(np.concatenate(blocks) if blocks[1:] else blocks[0]), index, tuple(pieces)
    )


def _survey(model: Parcellation, study: MapStudy, subject: SubjectMaps) -> tuple[np.ndarray, list[Tensor]]:
    """A bit for each location at which the subject has data, and its partitions in each data set."""
    seen = torch.zeros(study.n_locations, dtype=torch.bool)
    measured = [torch.zeros(design.n_partitions, dtype=torch.bool) for design in study.designs]
    for dataset, values in study.pieces(subject).items():
        assert values is not None
        emission, design = model.emissions[dataset], study.designs[dataset]
        if emission.sample_space == "labels":
            shown = emission.observations(values, design)[1]
            seen, measured[dataset][design.partition[shown.any(0)]] = seen | shown.any(1), True
        else:
            present = design.present(values)
            seen, measured[dataset] = seen | present.any(0), present.any(1)
    return np.packbits(seen.numpy()), measured


def _require_data(maps: Maps, measured: dict[str, Tensor]) -> None:
    """Refuse a subject who has no whole partition, since that is the least that a likelihood takes."""
    for j, label in enumerate(maps.subjects):
        if not measured[label].any():
            absent = maps.matrix[~np.isfinite(maps.raw[j]).any(1)].any(0)
            lacking = ", ".join(name for name, own in zip(maps.conditions, absent, strict=True) if own)
            remedy = f" It lacks maps of {lacking}. Leave out those conditions, or the subject." * bool(
                lacking
            )
            raise InputError(f"Subject {label}: no location has data in every map of a partition.{remedy}")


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
    if model.base_is_fixed:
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
