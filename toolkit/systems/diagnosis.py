"""How far a fit's systems can be trusted."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import torch

from voxelzoo.inference.systems.differences import rests_on_one
from voxelzoo.results import Fit
from voxelzoo.systems.summaries import occupied

_SATURATED = 0.95
"""An activation probability above this says nothing of how strong a response is."""


def support(fit: Fit) -> pd.DataFrame:
    """Each system's support across subjects.

    Returns:
        A row for each system, with these columns.

        - `locations`: its expected number of locations, in all subjects together.
        - `subjects`: in how many subjects it has at least a quarter of its overall share of locations.
        - `top_subject` and `top_share`: who has most of its locations, and what share of them.
        - `single_subject`: whether it rests on one subject. The others then have under half of the share of
          it that their numbers of locations would give them, or there are no others.
    """
    posterior = occupied(fit)
    every = fit.posterior["count"].to_numpy().astype(float)
    count, sizes = every[:, : posterior.sizes["system"]], every.sum(1, keepdims=True)
    columns = {
        "locations": count.sum(0),
        "subjects": (count / sizes >= count.sum(0) / sizes.sum() / 4).sum(0),
        "top_subject": np.array(fit.layout.subjects)[count.argmax(0)],
        "top_share": count.max(0) / count.sum(0),
        "single_subject": rests_on_one(torch.from_numpy(every)).numpy()[: count.shape[1]] | (len(count) == 1),
    }
    return pd.DataFrame(columns, pd.Index(posterior["system"].to_numpy(), name="system"))


def support_notes(fit: Fit) -> list[str]:
    """A sentence on the support of each system."""
    return [
        f"It is found in {row.subjects} of {len(fit.layout.subjects)} subjects. "
        f"Subject {row.top_subject} has {row.top_share:.0%} of its locations"
        + (", so it rests on that one." if row.single_subject else ".")
        for row in support(fit).itertuples()
    ]


def saturation(fit: Fit) -> tuple[float, float]:
    """The share of the profiles' entries that are close to 1, and their mean. Systems count by their size."""
    posterior = occupied(fit)
    profile, size = posterior["profile"].to_numpy(), posterior["count"].sum("subject").to_numpy()
    share, mean = np.average([(profile > _SATURATED).mean(1), profile.mean(1)], 1, size)
    return float(share), float(mean)


def diagnose(fit: Fit, data: Any) -> dict[str, Any]:
    """The support across subjects and the weight of a location, as numbers and sentences."""
    table, n_subjects, weight = support(fit), len(fit.layout.subjects), fit.model.weight
    lone = table.index[table["single_subject"]].tolist()
    if n_subjects == 1:
        sentences = ["There is one subject, so nothing shows whether others would have these systems."]
    else:
        everywhere = int((table["subjects"] == n_subjects).sum())
        sentences = [
            f"Systems that are found in every subject: {everywhere} of {len(table)}.",
            _lone(lone) if lone else "None rests on a single subject.",
        ]
    if weight < 1:
        sentences.append(
            f"A subject's locations are not independent witnesses, so each counted for {weight:.2g} of one."
        )
    return {"sentences": sentences, "single_subject_systems": lone, "location_weight": weight}


def cautions(fit: Fit) -> Iterator[str]:
    """Warnings of a truncation that is used up, and of binary profiles that cannot tell responses apart."""
    model = fit.model
    if occupied(fit).sizes["system"] == model.max_systems:
        yield (
            f"All {model.max_systems} systems are in use, so the data may support more. "
            "Raise max_systems (--max-systems) to find out."
        )
    share, mean = saturation(fit)  # sharp profiles of on and off have a high share too, but a lower mean
    if model.signal.regresses and not model.responses.signed and share > 0.45 and mean > 0.7:
        yield (
            f"The profiles are saturated: {share:.0%} of their entries are above {_SATURATED}. Binary "
            "responses cannot tell apart systems that respond to the same conditions by different amounts, "
            "and then give wrong labels with high confidence. "
            'Try responses="graded" (--responses graded).'
        )


def _lone(systems: list[int]) -> str:
    if len(systems) == 1:
        return f"System {systems[0]} rests on a single subject."
    return f"Systems {', '.join(map(str, systems))} each rest on a single subject."
