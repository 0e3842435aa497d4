"""What the user is told about images as they are prepared."""

from collections.abc import Iterator, Sequence

from voxelzoo.data import Images
from voxelzoo.models import TFA
from voxelzoo.results import Fit
from voxelzoo.results.layout import Layout
from voxelzoo.tfa.design import UNLABELLED
from voxelzoo.tfa.scaling import ImageScaling


def notes(
    model: TFA,
    data: Images,
    layout: Layout,
    scalings: Sequence[ImageScaling],
    earlier: Fit | None,
    fitted: Sequence[int | None],
) -> Iterator[str]:
    """What was left out or assumed. `fitted` is each subject's index in the `earlier` fit."""
    expected = [
        space.n_locations if earlier is None or j is None else len(earlier.layout.kept[j])
        for space, j in zip(data.spaces, fitted, strict=True)
    ]
    counts = zip(data.subjects, expected, map(len, layout.kept), strict=True)
    if lost := [f"{total - n} of {total} (subject {label})" for label, total, n in counts if n < total]:
        more = f", and some in {len(lost) - 12} more subjects" if len(lost) > 12 else ""
        yield f"Left out locations that are missing or constant: {', '.join(lost[:12])}{more}."
    numbered = not data.inputs and data.subjects == [f"{j + 1:02d}" for j in range(len(fitted))]
    if earlier and numbered and len(fitted) != len(earlier.layout.subjects) and fitted[0] is not None:
        yield (
            "Subjects are matched to the fit's by label, so subject 01 is taken to be the fit's subject 01. "
            "Give new subjects their own labels with `subjects=`."
        )
    if not earlier and (guessed := [s for s, own in zip(data.subjects, scalings, strict=True) if own.drifts]):
        yield (
            f"The images of subject {', '.join(guessed[:12])} have no TR but change slowly, so drift was "
            "removed as if the TR were 2 s. Give the TR (--tr), or for maps, high_pass=None (--plain)."
        )
    if data.confounds and not model.remove_confounds and not earlier:
        yield "The images have confounds, which this model leaves in. `TFA.recommended` removes them."
    if earlier and layout.conditions and data.conditions:
        names = {name or UNLABELLED for own in data.conditions for name in own} - set(layout.conditions)
        if names:
            yield f"The fit has no condition {', '.join(sorted(names))}, so those images get the plain prior."
