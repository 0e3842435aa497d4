"""How closely contrastive divergence finds a planted θ. Six subjects have four parcels on a 30 × 30 grid."""

from functools import partial
from statistics import median
from typing import Any

import voxelzoo as vz
from benchmarks.harness import Row, timed
from voxelzoo.models import Independent, Parcellation, Potts

EVEN = Independent(shared=True)
JOINT: dict[str, Any] = {"learn_base": True, "learn_emission": True}


def _theta(planted: Potts, noise: float, fitted: Potts, options: dict[str, Any]) -> str:
    found = []
    for seed in range(5):
        maps, _ = vz.simulate(Parcellation(4, planted), locations=(30, 30), noise=noise, seed=seed)
        found.append(vz.fit(Parcellation(4, fitted), maps, **options).posterior["coupling"].item())
    return f"{planted.theta} → {median(found):.2f} ({min(found):.2f} to {max(found):.2f})"


def _row(title: str, planted: Potts, noise: float, fitted: Potts, **options: Any) -> Row:
    return Row(f"θ, {title}", partial(timed, partial(_theta, planted, noise, fitted, options)))


_EVEN, _COMPACT = Potts(theta=0.8, base=EVEN), Potts(theta=0.8)

ROWS = [
    _row("even atlas, shared base", _EVEN, 2.7, Potts(base=EVEN)),
    _row("the same by mean field", _EVEN, 2.7, Potts(base=EVEN), positive="mean-field"),
    _row("the same, joint and persistent", _EVEN, 2.7, Potts(base=EVEN, **JOINT), negative="persistent"),
    _row("even atlas, free base", _EVEN, 2.7, Potts()),
    _row("the same, joint and persistent", _EVEN, 2.7, Potts(**JOINT), negative="persistent"),
    _row("compact atlas, free base", _COMPACT, 2, Potts()),
    _row("the same, joint and persistent", _COMPACT, 2, Potts(**JOINT), negative="persistent"),
    _row("compact atlas and no coupling", Potts(theta=0.0), 2, Potts()),
    _row("compact atlas, heavy noise", _COMPACT, 5, Potts()),
]
