import csv
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import voxelzoo as vz
from voxelzoo.files import text
from voxelzoo.files.tables import write_table

CLEAN = "onset\tduration\ttrial_type\n0\t0.908\tvisage fâché\n10.5\t2\thouse\n20.25\t1.5\tvisage fâché\n"
EVENTS = [[0, 0.908, "visage fâché"], [10.5, 2, "house"], [20.25, 1.5, "visage fâché"]]
SERIES = np.random.default_rng(0).normal(size=(30, 2))
quick = settings(
    max_examples=150, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)


def file(contents, name="table.tsv"):
    Path(name).write_bytes(contents if isinstance(contents, bytes) else contents.encode())
    return name


def events(contents, **options):
    return vz.Runs(SERIES, file(contents), 2.0, **options).runs[0][0].events.to_numpy().tolist()


def confounds(source, n_volumes=3, **options):
    table = {"onset": [0], "duration": [1], "trial_type": ["a"]}
    return vz.Runs(np.zeros((n_volumes, 2)), table, 2.0, confounds=source, **options).runs[0][0].confounds


FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "Windows code page": CLEAN.encode("cp1252"),
    "decomposed accents": CLEAN.replace("é", "e\u0301"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "commas": CLEAN.replace("\t", ","),
    "commas and spaces": CLEAN.replace("\t", ", "),
    "semicolons and decimal commas": CLEAN.replace("\t", ";").replace(".", ","),
    "tabs and decimal commas": CLEAN.replace(".", ","),
    "runs of spaces": CLEAN.replace("\t", "    "),
    "single spaces and quotes": CLEAN.replace("visage fâché", '"visage fâché"').replace("\t", " "),
    "title": "Study 1, run 2; day 3\n\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\t\t\n\n"),
    "trailing separators": CLEAN.replace("\n", "\t\t\n"),
    "spaces and capitals": CLEAN.replace("onset", " Onset ").replace("trial_type", "Trial Type"),
    "no leading zero": CLEAN.replace("0.908", ".908"),
}


@pytest.mark.filterwarnings("ignore:.*not UTF-8")
@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_clean_one(form):
    assert events(FORMS[form]) == EVENTS


@pytest.mark.parametrize(
    ("name", "encoding"), [("顔の写真", "utf-8"), ("лицо человека", "cp1251"), ("顔の写真を見る", "cp932")]
)
def test_other_scripts(name, encoding):
    with warnings.catch_warnings(action="ignore"):
        assert events(f"onset,duration,trial_type\n1,2,{name}\n".encode(encoding)) == [[1, 2, name]]


def test_workbooks():
    pd.DataFrame(EVENTS, columns=["onset", "duration", "trial_type"]).to_excel(
        "a.xlsx", startrow=2, index=False
    )
    assert events(Path("a.xlsx").read_bytes()) == EVENTS


@pytest.mark.filterwarnings("ignore:These conditions look alike")
def test_condition_names_stay_text():
    names = ["1", "01", "NA", "None", "1.0"]
    rows = "".join(f"{onset}\t1\t{name}\n" for onset, name in enumerate(names))
    assert [row[2] for row in events("onset\tduration\ttrial_type\n" + rows)] == names
    assert vz.Maps(SERIES[:5], file("\n".join(["condition", *names]))).conditions == names


def test_rows_without_a_condition_are_skipped_and_counted():
    with pytest.warns(vz.InputWarning, match="skipped 2 rows"):
        assert events(CLEAN + "30\t1\tn/a\nn/a\t1\tn/a\n") == EVENTS
    with pytest.warns(vz.InputWarning, match="Skipped 1 maps"):
        maps = vz.Maps(SERIES[:3], file("condition\na b\nn/a\nc d\n"))
    assert maps.conditions == ["a b", "c d"]
    np.testing.assert_array_equal(maps.values[0], SERIES[[0, 2]])


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        (CLEAN.replace("trial_type", "stim_type"), "onset, duration, stim_type.*--condition"),
        (CLEAN.replace("10.5", "soon"), r"table.tsv, row 2 \(line 3\): onset is 'soon'"),
        (CLEAN.replace("\t2\t", "\t-2\t"), "row 2.*negative"),
        (CLEAN.replace("10.5", "10500").replace("20.25", "20250"), "milliseconds, or is the TR wrong"),
        (CLEAN.replace("house", "a\tb"), "line 3: found 4 values"),
        ("onset\tduration\ttrial_type\n1,250\t1\ta\n", "decimals or thousands"),
        (CLEAN.replace("duration", "onset"), "2 columns are named 'onset'"),
        ((CLEAN + "1\t1\téé\n").encode() + b"2\t1\t\xe9\n", "line 6: the file is UTF-8, but"),
        ("\n\n", "empty"),
        (bytes(range(256)), "not a text file"),
        (b"PK\x03\x04 and no more", "workbook"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "bytes",
)
def test_a_broken_table_gets_a_message(contents, message):
    with pytest.raises(vz.InputError, match=message):
        events(contents)


def test_a_table_over_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr(text, "MAX_BYTES", 10)
    with pytest.raises(vz.InputError, match="a table may have up to"):
        events(CLEAN)


def test_millions_of_rows_are_refused_before_they_are_split(monkeypatch):
    monkeypatch.setattr(text, "_split", None)
    with pytest.raises(vz.InputError, match="up to 200,000 rows"):
        vz.Maps(SERIES, file("condition\n" + "abc\n" * 5_000_000))


def test_a_long_table_is_read_to_its_end():
    rows = [f"{n / 1000};1;c{n % 7}".replace(".", ",") for n in range(5000)]
    assert events("\n".join(["A title", "onset;duration;trial_type", *rows]))[-1] == [4.999, 1, "c1"]


@pytest.mark.parametrize(
    ("contents", "warning", "expected"),
    [
        (CLEAN + "n/a\tn/a\thouse\n", "1 rows without an onset", EVENTS),
        ("onset,duration,trial_type,amplitude\n1,1,a,2\n", "amplitude is ignored", [[1, 1, "a"]]),
        ("onset,duration,trial_type\n1,1,a\n2,1,A\n", "'A' and 'a'", [[1, 1, "a"], [2, 1, "A"]]),
        ("onset,duration,trial_type\n1,1,1\n2,1,1.0\n", "'1' and '1.0'", [[1, 1, "1"], [2, 1, "1.0"]]),
    ],
    ids=range(4),
)
def test_what_looks_wrong_in_events_is_named(contents, warning, expected):
    with pytest.warns(vz.InputWarning, match=warning):
        assert events(contents) == expected


def test_events_without_a_third_column_are_one_condition():
    assert events("onset,duration\n1,2\n") == [[1, 2, "event"]]


def test_old_fmriprep_names_and_the_cosines_of_compcor():
    names = "CSF WhiteMatter GlobalSignal FramewiseDisplacement aCompCor00 Cosine00 X Y Z RotX RotY RotZ"
    table = pd.DataFrame([range(12)] * 3, columns=names.split())
    assert confounds(table)[0].tolist() == [6, 7, 8, 9, 10, 11, 0, 1]
    assert confounds(table, confound_columns=["aCompCor*"])[0].tolist() == [4, 5]


def test_odd_onsets_are_kept_and_duplicates_warned_of():
    with pytest.warns(vz.InputWarning, match="1 events are exact duplicates"):
        found = events("onset,duration,trial_type\n8,5,a\n-1.5,2,a\n0,0,b\n9,5,a\n8,5,a\n")
    assert found == [[-1.5, 2, "a"], [0, 0, "b"], [8, 5, "a"], [8, 5, "a"], [9, 5, "a"]]


def test_a_few_late_onsets_are_warned_of():
    with pytest.warns(vz.InputWarning, match="1 events past the end"):
        assert events(CLEAN + "61\t1\thouse\n") == EVENTS


@pytest.mark.parametrize(
    "contents",
    [
        "  1.0e-01  -2.5  \n  0.3  4\n -5.0e-01 6\n",
        "0.1\t-2.5\n0.3\t4\n-0.5\t6\n",
        "0,1 -2,5\n0,3 4,0\n-0,5 6,0\n",
        "0,1;-2,5\n0,3;4\n-0,5;6\n",
        "Motion estimates\nx y\n0.1 -2.5\n0.3 4\n-0.5 6\n",
        ",x,y\n0,0.1,-2.5\n1,0.3,4\n2,-0.5,6\n",
    ],
)
def test_motion_files_with_or_without_a_header(contents):
    assert confounds(file(contents)).tolist() == [[0.1, -2.5], [0.3, 4], [-0.5, 6]]


def test_a_space_between_thousands_does_not_split_a_number():
    assert confounds(file("x\ty\n0,5\t1 200,5\n1\t1 201\n2\t1 202\n"))[0].tolist() == [0.5, 1200.5]


def test_one_confound_with_decimal_commas():
    assert confounds(file("drift\n0,1\n0,3\n-0,5\n")).tolist() == [[0.1], [0.3], [-0.5]]


def test_confound_faults_are_named():
    with pytest.raises(vz.InputError, match="has 3 rows, but the run has 5 volumes"):
        confounds(file("1 2\n3 4\n5 6\n"), 5)
    with pytest.raises(vz.InputError, match=r"row 2.*y is 'n/a'"):
        confounds(file("x\ty\n1\t2\n3\tn/a\n5\t6\n"))
    with pytest.raises(vz.InputError, match=r"no column 'z'.*--confound-columns"):
        confounds(file("x\ty\n1\t2\n3\t4\n5\t6\n"), confound_columns=["z"])


def test_fmriprep_confounds(real_data):
    path = real_data / "events" / "fmriprep_desc-confounds_timeseries.tsv"
    table = pd.read_table(path)
    names = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"] + ["csf", "white_matter"]
    names += [f"non_steady_state_outlier0{number}" for number in range(3)]
    np.testing.assert_allclose(confounds(path, 30), table[names])
    chosen = confounds(path, 30, confound_columns=["framewise_displacement", "rot_?_derivative1"])
    np.testing.assert_allclose(chosen[:, :2], table[["framewise_displacement", "rot_x_derivative1"]].bfill())
    assert chosen.shape == (30, 4)


def test_real_motion_files(real_data):
    path = next(real_data.glob("haxby/sub-01/func/*run-01_motion.txt"))
    np.testing.assert_array_equal(confounds(path, 121), np.loadtxt(path))


@pytest.mark.filterwarnings("ignore::voxelzoo.InputWarning")
@pytest.mark.parametrize("study", ["ds001", "ds101", "ds107", "ds109", "ds110", "ds114", "ds000117"])
def test_real_event_tables(real_data, study):
    path = real_data / "events" / f"{study}_events.tsv"
    condition = "stim_type" if study == "ds000117" else "trial_type"
    with path.open(newline="") as table:
        rows = [row for row in csv.DictReader(table, delimiter="\t") if row[condition] != "n/a"]
    expected = sorted([float(row["onset"]), float(row["duration"]), row[condition].strip()] for row in rows)
    runs = vz.Runs(np.zeros((1000, 1)), path, 2.0, condition=condition)
    assert runs.runs[0][0].events.to_numpy().tolist() == expected


def test_formulas_are_written_as_text():
    write_table(Path("out.tsv"), pd.DataFrame({"=1+1": ["@x", "-3", "a"], "b": [-1.5, 2, 3]}))
    assert Path("out.tsv").read_text() == "'=1+1\tb\n'@x\t-1.5\n-3\t2\na\t3\n"


@quick
@given(st.permutations(CLEAN.splitlines()[1:]))
def test_the_order_of_event_rows_does_not_matter(rows):
    assert events("\n".join([CLEAN.splitlines()[0], *rows])) == EVENTS


WORDS = [
    "onset",
    "duration",
    "trial_type",
    "condition",
    "n/a",
    "1",
    "2.5",
    "1,5",
    "1e999",
    "-",
    "a",
    "é",
    '"',
    "#",
]
TEXT = st.lists(st.sampled_from([*WORDS, *"\t\t\n\n\r;,| \0"]), max_size=40).map("".join)


@quick
@given(st.sampled_from(["", "onset\tduration\ttrial_type\n", "condition\n"]), TEXT | st.text() | st.binary())
def test_any_text_gives_a_table_or_our_own_error(header, body):
    contents = header.encode() + (body if isinstance(body, bytes) else body.encode())
    readers = {
        lambda: events(contents): lambda rows: np.isfinite([row[:2] for row in rows]).all(),
        lambda: confounds(file(contents)): lambda values: np.isfinite(values).all(),
        lambda: vz.Maps(SERIES[:3], file(contents)): lambda maps: maps.conditions,
    }
    for read, is_sound in readers.items():
        try:
            with warnings.catch_warnings(action="ignore", category=vz.InputWarning):
                assert is_sound(read())
        except vz.InputError as error:
            assert str(error)
