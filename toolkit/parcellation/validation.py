"""Choosing between parcellations: by cross-validation, or by an ELBO that includes log Z."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from voxelzoo.data import Maps
from voxelzoo.data.maps import partitions_of
from voxelzoo.fitting.run import fit
from voxelzoo.inference.parcellation.annealing import anneal
from voxelzoo.inference.randomness import isolated
from voxelzoo.models import Parcellation
from voxelzoo.models.checks import InputError, require_choice, require_count, require_instance
from voxelzoo.parcellation.scores import cosine_error, mean_directions
from voxelzoo.results import Fit


def cross_validate(
    model: Parcellation, maps: Maps, over: str = "partitions", folds: int | None = None, **options: Any
) -> pd.DataFrame:
    """Cosine errors on held-out data: a row per fold, for the `group` atlas and for `individual` maps.

    Over subjects, a new subject's individual map comes from all but its last partition, and both errors
    are those of that last one. With a single partition there is only the group's.

    Args:
        model: The model to fit in each fold.
        maps: The data.
        over: Whether to hold out "partitions" or "subjects".
        folds: Their number. By default each partition or subject is one, up to 5.
        options: Arguments of `vz.fit`.
    """
    require_instance("model", model, Parcellation)
    require_instance("maps", maps, Maps)
    require_choice("over", over, ("partitions", "subjects"))
    if model.emissions[0].sample_space == "labels":
        raise InputError("Maps of labels have no cosine error. Use vz.compare.")
    rows = []
    for kept, left in _folds(partitions_of(maps) if over == "partitions" else maps.subjects, over, folds):
        train, test = maps.select(**{over: kept}), maps.select(**{over: left})
        fitted = fit(model, train, **options)
        labels: Any = fitted.posterior["label"].to_numpy()
        profile = mean_directions(labels, train, fitted.model.n_parcels)
        if over == "subjects":
            labels = None
            if len(partitions_of(test)) > 1:
                seen, test = split_off_last(test)
                labels = fitted.transform(seen)["label"].to_numpy()
        rows.append(
            {
                "held_out": ", ".join(left),
                "group": cosine_error(fitted.posterior["atlas"].to_numpy().argmax(1) + 1, profile, test),
                "individual": np.nan if labels is None else cosine_error(labels, profile, test),
            }
        )
    return pd.DataFrame(rows)


def normalised_elbo(fit: Fit, chains: int = 32, steps: int = 1000, seed: int = 0) -> tuple[float, float]:
    """A parcellation's ELBO with log Z, which can be compared across arrangements, and its standard error.

    log Z is estimated by annealed importance sampling. Too few `steps` make the ELBO too high by more than
    its error, so double them until it stops falling. Without coupling it is `fit.elbo`, with no error.
    """
    require_instance("fit", fit, Fit)
    require_instance("The fit's model", fit.model, Parcellation)
    require_count("chains", chains, minimum=2)
    require_count("steps", steps)
    require_count("seed", seed, minimum=0)
    if fit.model.normalised:
        return fit.elbo, 0.0
    with isolated(seed):
        log_z, error = anneal(fit.model.arrangement, chains, steps)
    return fit.elbo - len(fit.layout.subjects) * log_z, len(fit.layout.subjects) * error


def split_off_last(maps: Maps) -> tuple[Maps, Maps]:
    """All partitions but the last, and the last."""
    *kept, last = partitions_of(maps)
    if not kept:
        raise InputError(
            "The maps have one partition, so none can be held out. Name the runs with --partition."
        )
    return maps.select(partitions=kept), maps.select(partitions=[last])


def split_off(maps: Maps) -> tuple[Maps, Maps]:
    """`split_off_last`, or with one partition, two thirds of the subjects and the other third."""
    if len(partitions_of(maps)) > 1 or len(maps.subjects) == 1:
        return split_off_last(maps)
    left = maps.subjects[1::3]
    return maps.select([label for label in maps.subjects if label not in left]), maps.select(left)


def _folds(labels: list[str], over: str, folds: int | None) -> Iterator[tuple[list[str], list[str]]]:
    if folds is not None:
        require_count("folds", folds, minimum=2)
    if len(labels) < (folds or 2):
        raise InputError(
            f"Cross-validation needs at least {folds or 2} {over}, but the maps have {len(labels)}."
        )
    folds = folds or min(len(labels), 5)
    for fold in range(folds):
        yield [label for label in labels if label not in labels[fold::folds]], labels[fold::folds]
