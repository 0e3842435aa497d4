"""What the paper compares its systems with: GLM profiles and contrast maps."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from voxelzoo.data import Maps, Runs
from voxelzoo.fitting.family import family_of
from voxelzoo.models import FixedDesign, FunctionalSystems
from voxelzoo.models.checks import InputError, InputWarning, require_positive
from voxelzoo.reports.segmentation import subject_membership
from voxelzoo.results import Fit
from voxelzoo.systems.glm import GLM
from voxelzoo.systems.prepare import completed
from voxelzoo.systems.profile_tables import category_of
from voxelzoo.systems.regions import fitted_part
from voxelzoo.systems.sources import source_of
from voxelzoo.systems.summaries import profiles
from voxelzoo.systems.survey import FTest, about_subject, left_out_note, select


def glm_profiles(data: Runs | Maps, model: FunctionalSystems | None = None) -> pd.DataFrame:
    """Least-squares effects, with a row per subject and location and a column per condition.

    The data is prepared, and the locations chosen, as for `model`. A condition that a subject lacks is NaN.
    """
    family_of(model := model or FunctionalSystems(), data)
    model, tables = completed(model, data), {}
    for label, locations, glm in subject_glms(model, data):
        with about_subject(label):
            kept = select(glm, FTest.of(model))[1]
        if kept.any():
            effect = np.where(glm.occurs, glm.effect.T[kept], np.nan)
            tables[label] = pd.DataFrame(effect, locations[kept], pd.Index(data.conditions, name="condition"))
    if silent := [label for label in data.subjects if label not in tables]:
        warnings.warn(left_out_note(silent, len(data.subjects), FTest.of(model)), InputWarning, stacklevel=2)
    return pd.concat(tables, names=["subject", "location"])


def contrast_overlap(
    fit: Fit, data: Runs | Maps, contrast: Mapping[str, float], p_value: float = 1e-4
) -> pd.DataFrame:
    """How each subject's systems overlap with its GLM map of a contrast, thresholded at `p_value`.

    Args:
        fit: A fit to `data`.
        data: The runs or maps.
        contrast: The weight of each condition that has one, by name.
        p_value: Of the one-sided t-test, uncorrected.

    Returns:
        For each subject and system, its `size`, the mean `significance` (−log10 p) of its locations, the
        share of them that lies `inside` the map, and the `dice` coefficient. Locations count by membership.
    """
    require_positive("p_value", p_value, at_most=1)
    table, rows = profiles(fit), {}
    family_of(fit.model, data)
    data = fitted_part(fit, data)
    weights = category_of(pd.DataFrame(columns=data.conditions), contrast).fillna(0).to_numpy(float)
    for j, (label, locations, glm) in enumerate(subject_glms(fit.model, data)):
        if (
            glm.freedom < 1
            or not weights.any()
            or not np.allclose(glm.gram @ glm.covariance @ weights, weights)
        ):
            raise InputError(
                f"Subject {label}: the contrast cannot be tested. It needs repeated measures of its "
                "conditions, and weights that add up to 0 if the design has no baseline."
            )
        membership, significance = (
            subject_membership(fit, j)[locations, : len(table)],
            glm.significance(weights),
        )
        size, passes = membership.sum(0).clip(min=1e-30), significance > -np.log10(p_value)
        columns = {"size": size, "significance": significance @ membership / size}
        columns |= {
            "inside": passes @ membership / size,
            "dice": 2 * passes @ membership / (size + passes.sum()),
        }
        rows[label] = pd.DataFrame(columns, table.index)
    return pd.concat(rows, names=["subject", "system"])


def subject_glms(model: FunctionalSystems, data: Runs | Maps) -> Iterator[tuple[str, np.ndarray, GLM]]:
    """Each subject's label, its usable locations, and the GLM there."""
    layer: Any = model.signal if model.signal and model.signal.regresses else FixedDesign()
    source, items, _ = source_of(layer, data, data.conditions)
    for label, item in zip(data.subjects, items, strict=True):
        with about_subject(label):
            regressed = source.regress(item)
        yield label, regressed.locations, regressed.glm()
