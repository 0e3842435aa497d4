"""How far a fit's sources can be trusted: whether they lie in the mask, and subjects' near the template's."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from voxelzoo.data import Images
from voxelzoo.results import Fit
from voxelzoo.results.labelled import array
from voxelzoo.tfa.prepare import coordinates_of, layout_of

_OUTSIDE = 5.0
_ENOUGH_MATCHED = 0.9


def diagnose(fit: Fit, data: Images) -> dict[str, Any]:
    """For a group, the shares of centres that are outside the mask, and nearest their own source."""
    if fit.guide.template is None:
        return {}
    template, own = (fit.posterior[name].to_numpy() for name in ("centre", "subject_centre"))
    outside = float(np.mean([_from_mask(fit, j, centre) > _OUTSIDE for j, centre in enumerate(own)]))
    matched = float(np.mean([cdist(centre, template).argmin(1) == range(len(template)) for centre in own]))
    spread = float(np.sqrt(np.square(own - template).sum(-1).mean()))
    sentences = [
        f"Subjects' centres lie about {spread:.1f} mm from the template's. {matched:.0%} are nearest their "
        f"own source of the template, and {outside:.0%} are over {_OUTSIDE:g} mm outside the mask."
    ]
    if fit.model.tied:
        sentences.append(
            "Left free, subjects' sources drifted apart, so their centres were tied to the template's. They "
            "understate how subjects differ in location; their widths and weights are still their own."
        )
    figures = {"outside_mask": outside, "nearest_own_source": matched, "distance_from_template": spread}
    return figures | {"tied": fit.model.tied, "sentences": sentences}


def cautions(fit: Fit) -> Iterator[str]:
    """Sources that lie far outside the mask, and subjects' sources that have lost touch with the template."""
    q = fit.guide.template or fit.guide.subjects[0]
    centre = layout_of(fit).frame.restore(array(q.centre_mean))
    size = np.exp(array(q.log_width_mean).reshape(len(centre), -1).max(1) / 2)
    distance = np.min([_from_mask(fit, j, centre) for j in range(len(fit.layout.subjects))], 0)
    if len(outside := 1 + np.flatnonzero(distance > np.maximum(1.5 * size, 4))):
        yield (
            f"Only the tails of some sources reach the mask ({', '.join(map(str, outside))}), so their "
            "centres say little about where the signal is. Try fewer sources, or a wider mask."
        )
    if (matched := fit.diagnostics.get("nearest_own_source", 1)) < _ENOUGH_MATCHED:
        remedy = "fewer sources" if fit.model.tie_strays else "TFA.recommended"
        yield (
            f"Only {matched:.0%} of subjects' centres are nearest their own source of the template, so a "
            f"source need not be the same in every subject. Try {remedy}, or a small centre_jitter."
        )


def _from_mask(fit: Fit, j: int, centres: np.ndarray) -> np.ndarray:
    return cdist(centres, coordinates_of(fit.layout.spaces[j])[fit.layout.kept[j]]).min(1)
