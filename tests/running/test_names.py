"""Any label gets its own file, column and legible caption."""

import warnings
from pathlib import Path

import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.backends.backend_agg import FigureCanvasAgg

from voxelzoo.files.names import distinct, subject_stems
from voxelzoo.reports.figures import heatmap_figure
from voxelzoo.reports.lettering import fonts_for, literal
from voxelzoo.reports.palette import label_table

ALIKE = st.lists(st.sampled_from(["sub-", "a", "A", "+", "%2B", "/", ".", "я" * 40, " (2)"]), max_size=4).map(
    "".join
)


@settings(deadline=None)
@given(st.lists(ALIKE | st.text(), unique=True))
def test_any_labels_get_different_legal_stems(labels):
    stems = subject_stems(labels).values()
    assert len({stem.casefold() for stem in stems}) == len(labels)
    assert all(len(stem.encode()) <= 200 and not set(stem) & set('<>:"/\\|?* \0') for stem in stems)


@settings(deadline=None)
@given(st.lists(ALIKE))
def test_names_are_changed_only_where_they_repeat(names):
    found = distinct(names)
    assert len(set(found)) == len(names)
    assert all(found[names.index(name)] == name for name in names)


def test_each_subject_and_condition_is_written_in_its_own_place(small_fit):
    subjects = ["01", "sub-01", "a+b", "A+b", "v1.1", "v1.2", "я" * 60]
    conditions = ["index", "=1", "'=1", "a\tb", "index (2)"]
    fit = small_fit(7, 5, subjects=subjects, condition=conditions)
    fit.write("out", report=False)
    assert {"sub-01_dseg.tsv", "sub-a+b_dseg.tsv"} < {
        path.name for path in Path("out").glob("sub-*_dseg.tsv")
    }
    assert len({path.name.lower() for path in Path("out").glob("sub-*_dseg.tsv")}) == 7
    table = pd.read_table("out/profiles.tsv")
    assert table.columns.tolist() == ["index", "index (3)", "'=1", "'=1 (2)", "a\tb", "index (2)"]
    assert abs(table.to_numpy()[:, 1:] - fit.posterior["profile"].to_numpy()).max() < 1e-6


def test_every_condition_has_a_label_that_is_drawn_whole(small_fit):
    odd = ["顔", "家", "a\nb", "$x^$", *(f"{'long ' * 20}{n}{' name' * 20}" for n in (1, 2))]
    names = [*odd, *(f"picture {n}" for n in range(63))]
    profile = small_fit(2, 69, condition=names).posterior["profile"]
    with warnings.catch_warnings(action="error"):  # for a missing glyph, or a layout that collapses
        with fonts_for(names):
            figure = heatmap_figure(profile, label_table("parcel", 3), "response")
        FigureCanvasAgg(figure).draw()
    labels = figure.axes[0].get_xticklabels()
    boxes = [label.get_window_extent() for label in labels]
    assert len({label.get_text() for label in labels}) == 69
    assert all(box.y0 >= 0 and box.count_overlaps(boxes) == 1 for box in boxes)


def test_a_letter_that_the_usual_font_lacks_is_taken_from_another():
    assert literal("Ⓐ") == "<24B6>"
    with fonts_for(["Ⓐ"]):  # Matplotlib's own STIX fonts have it
        assert literal("Ⓐ") == "Ⓐ"
