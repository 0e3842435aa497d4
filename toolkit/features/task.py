"""Task maps: each condition's effect in each run, in units of the location's noise."""

import dataclasses
from collections.abc import Sequence
from functools import partial

import numpy as np

from voxelzoo.data import Maps, Run, Runs
from voxelzoo.features.cleaning import censoring_in_words, kept_volumes, note_unknown_motion, volume_row
from voxelzoo.features.places import at, common_space, maps_of, require_room
from voxelzoo.files.spaces import Space
from voxelzoo.files.stages import stage
from voxelzoo.inference.subjects import workers
from voxelzoo.models import EstimatedHRF, FixedDesign
from voxelzoo.models.checks import InputError, require_choice, require_instance, require_positive
from voxelzoo.systems.glm import GLM
from voxelzoo.systems.sources import RunSource
from voxelzoo.systems.survey import about_subject

_LAYERS = {"canonical": FixedDesign, "shifted": EstimatedHRF}


def task_maps(
    runs: Runs,
    conditions: Sequence[str] | None = None,
    *,
    hrf: str = "canonical",
    high_pass: float = 0.0,
    ar_order: int = 1,
    max_displacement: float = 0.0,
) -> Maps:
    """Maps of each condition's effect, divided by the standard deviation of the location's noise.

    They come from the general linear model of functional systems. Each run is a partition. If a run lacks
    a condition, it is joined with the runs that follow it until every condition is there.

    Args:
        runs: Runs with events, on one grid.
        conditions: Those to make maps of, by default all. The others are modelled all the same.
        hrf: "canonical", or "shifted" for the canonical response at the delay that suits each subject best.
        high_pass: Cosines up to this frequency in Hz model drift, besides a linear trend.
        ar_order: The order of the autoregressive filter that whitens each run.
        max_displacement: Volumes with a larger framewise displacement in mm each get a regressor of their
            own, which leaves them out. 0 keeps them all.
    """
    require_instance("runs", runs, Runs)
    require_choice("hrf", hrf, _LAYERS)
    require_positive("max_displacement", max_displacement, or_zero=True)
    if not runs.conditions:
        raise InputError("Task maps need runs with events. For rest, use connectivity.")
    names = list(dict.fromkeys(runs.conditions if conditions is None else map(str, np.ravel(conditions))))
    if not names or not set(names) <= set(runs.conditions):
        raise InputError(f"The events have the conditions {runs.conditions}, but maps of {names} are wanted.")
    settings = {"hrf": hrf, "high_pass": high_pass, "ar_order": ar_order}
    recipe = {"kind": "task", "conditions": names, **settings, "max_displacement": max_displacement}
    return made(runs, recipe, common_space(runs))


def made(runs: Runs, recipe: dict, space: Space) -> Maps:
    """The task maps that a recipe describes, at the locations of `space`."""
    names, limit = recipe["conditions"], recipe["max_displacement"]
    layer = _LAYERS[recipe["hrf"]](high_pass=recipe["high_pass"], ar_order=recipe["ar_order"])
    require_room(runs, len(names), space.n_locations, "Give a smaller mask, or choose fewer conditions.")
    items = [
        _partitioned(label, [_censored(run, limit) for run in own], names)
        for label, own in zip(runs.subjects, at(runs, space).runs, strict=True)
    ]
    with stage("task maps"):
        values = workers().map(
            partial(_effects, RunSource(layer, runs.conditions), names, space.n_locations),
            runs.subjects,
            items,
        )
    rows = [
        volume_row(label, number, run, int(kept_volumes(run, limit).sum()))
        for label, own in zip(runs.subjects, runs.runs, strict=True)
        for number, run in enumerate(own, 1)
    ]
    maps = maps_of(
        runs, values, names, space, features=recipe, volumes=rows, methods=_described(recipe, rows)
    )
    if limit:
        note_unknown_motion(maps, rows)
    return maps


def _censored(run: Run, max_displacement: float) -> Run:
    left_out = np.flatnonzero(~kept_volumes(run, max_displacement))
    spikes = np.arange(run.n_volumes)[:, None] == left_out
    return dataclasses.replace(run, confounds=np.column_stack([run.confounds, spikes]))


def _partitioned(subject: str, runs: Sequence[Run], conditions: list[str]) -> list[Run]:
    """The runs with their partition for a session. Those that are left over join the last partition."""
    numbers, complete, lacking = [], 0, set(conditions)
    for run in runs:
        numbers.append(complete)
        if not (lacking := lacking - set(run.events["condition"])):
            complete, lacking = complete + 1, set(conditions)
    if not complete:
        raise InputError(
            f"Subject {subject} has no event of {', '.join(sorted(lacking))}. Choose conditions that every "
            "subject has with --conditions (conditions= in Python)."
        )
    return [
        dataclasses.replace(run, session=str(min(number, complete - 1)))
        for run, number in zip(runs, numbers, strict=True)
    ]


def _effects(source: RunSource, names: list[str], size: int, subject: str, runs: Sequence[Run]) -> np.ndarray:
    """(partition, condition, location)"""
    with about_subject(subject):
        regressed = source.regress(runs)
    rows = [source.conditions.index(name) for name in names]
    maps = np.full((len(regressed.sessions), len(names), size), np.nan, np.float32)
    for number, (own, products) in enumerate(zip(maps, regressed.sessions.values(), strict=True), 1):
        glm = GLM(products, regressed.weights)
        if glm.freedom < 1 or glm.rank < glm.occurs.sum() - 1 or not glm.occurs[rows].all():
            raise InputError(
                f"Subject {subject}: partition {number} has too few volumes to tell its conditions from each "
                f"other and from {len(glm.leak)} confounds and drift terms, or a condition begins too late."
            )
        own[:, regressed.locations] = glm.effect[rows] / np.sqrt(glm.noise_variance)
    return maps


def _described(recipe: dict, rows: list[dict]) -> str:
    delay = ", at each subject's best delay" * (recipe["hrf"] == "shifted")
    drift = f" and cosines up to {recipe['high_pass']:g} Hz" * (recipe["high_pass"] > 0)
    sentences = [
        "Task maps came from a general linear model of each run with the canonical haemodynamic response"
        f"{delay}, the run's confounds, a linear trend{drift}, and AR({recipe['ar_order']}) noise.",
        censoring_in_words(recipe["max_displacement"], rows),
        "Effects were divided by the standard deviation of each location's noise.",
    ]
    return " ".join(filter(None, sentences))
