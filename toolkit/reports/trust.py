"""How far a result can be trusted, in the sentences that open its report."""

from collections.abc import Iterator
from statistics import median

from voxelzoo.results import Fit
from voxelzoo.results.intervals import resampled_over

_MOTION = "mean FD (mm)"
_MUCH_MOTION = 0.3


def trust(fit: Fit) -> list[str]:
    """Replication and support across subjects as the family measured them, and then motion and intervals."""
    return [*_family(fit), *_motion(fit), *_intervals(fit)]


def _family(fit: Fit) -> Iterator[str]:
    yield from (sentences := fit.diagnostics.get("sentences", ()))
    if len(fit.layout.subjects) == 1 and not any("one subject" in own for own in sentences):
        yield "There is one subject, so nothing shows whether the result holds for others."


def _motion(fit: Fit) -> Iterator[str]:
    known = {row["subject"]: row[_MOTION] for row in fit.overview if isinstance(row.get(_MOTION), float)}
    if not known:
        yield "Head motion is unknown, since no framewise displacement came with the data."
        return
    restless = [subject for subject, motion in known.items() if motion > _MUCH_MOTION]
    yield (
        f"The median subject's mean framewise displacement is {median(known.values()):.2f} mm. "
        f"It is over {_MUCH_MOTION} mm in {len(restless)} of {len(known)}"
        + (f" ({', '.join(restless[:10])}{', …' * (len(restless) > 10)})." if restless else ".")
    )


def _intervals(fit: Fit) -> Iterator[str]:
    if resampled := resampled_over(fit):
        yield f"Intervals come from refits that leave out {' or '.join(dict.fromkeys(resampled.values()))}."
    elif any(str(name).endswith("_sd") and values.ndim for name, values in fit.posterior.items()):
        yield "Intervals assume independent noise, and are too narrow for real scans. --resample widens them."
