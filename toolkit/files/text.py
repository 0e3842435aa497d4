"""From the bytes of a table file to rows of text, however it was saved."""

import codecs
import csv
import io
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from voxelzoo.models.checks import InputError, InputWarning

MAX_BYTES = 64 * 2**20
"""The largest table. fMRIPrep's confounds for a run of 2,000 volumes take about a third of this."""

MAX_ROWS, MAX_CELLS = 200_000, 4_000_000
"""A cell takes about 70 bytes as text, and a row 250."""

Rows = dict[int, list[str]]
"""The trimmed cells of each row that has any, by its line in the file. Trailing empty cells are left out."""

_SAMPLE_SIZE, _SAMPLE_LINES, _LONGEST_SAMPLE = 2**15, 60, 2**21
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gbk", "cp949", "big5"]
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))


class Reading(NamedTuple):
    """One way to split a file. A large one's `sample` has only its first rows, and `whole` splits it all."""

    separator: str
    sample: Rows
    whole: Callable[[], Rows]


def readings(path: Path, comments: bool = False) -> Iterator[Reading]:
    """The ways to split a file into cells, the likelier first."""
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"{path}: a table may have up to {MAX_BYTES >> 20} MB. Is this the right file?")
    raw = path.read_bytes()
    if raw.startswith(b"PK\x03\x04"):
        yield from (Reading("\t", rows, rows.copy) for rows in _sheets(path))
        return
    text = _decoded(raw, path)
    _check_size(path, max(text.count("\n"), text.count("\r")), 0)
    text = re.sub(r"\r+\n|\r", "\n", text).rstrip("\0")
    if not text.isascii() or "\x1a" in text:
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE).replace("\xa0", " "))
    if "\0" in text:
        raise InputError(f"{path}: this is not a text file. Save the table as .tsv, .csv or .xlsx.")
    text = re.sub(r"^[ \t]*#(?![0-9A-Fa-f]{6}\b).*", "", text, flags=re.MULTILINE) if comments else text
    top = "\n".join(text.split("\n", _SAMPLE_LINES)[:_SAMPLE_LINES]) if len(text) > _SAMPLE_SIZE else text
    if len(top) > _LONGEST_SAMPLE and not (top := top[:_LONGEST_SAMPLE].rpartition("\n")[0]):
        raise InputError(f"{path}: its first line is too long for a table. Is this the right file?")
    ways = [(mark, partial(_split, mark)) for mark in "\t;|," if mark in top]
    ways += [(" ", partial(_at_spaces, " ")), (" ", partial(_at_spaces, "\t")), ("", partial(_split, "\0"))]
    for separator, split in ways:
        rows = split(path, top)
        yield Reading(separator, rows, rows.copy if top is text else partial(split, path, text))


def _check_size(path: Path, n_rows: int, n_cells: int) -> None:
    if n_rows > MAX_ROWS or n_cells > MAX_CELLS:
        raise InputError(
            f"{path}: a table may have up to {MAX_ROWS:,} rows and {MAX_CELLS:,} cells, but this has more. "
            "Is it the right file?"
        )


def _decoded(raw: bytes, path: Path) -> str:
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and raw.count(0) > len(raw) / 4:
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8" or b"\0" in raw:
            raise InputError(f"{path}: this is not a text file, or it is cut off.") from error
        text, line = raw.decode(errors="replace"), raw.count(b"\n", 0, error.start) + 1
        if 5 * text.count("\ufffd") < len(re.findall(r"[^\0-\x7f]", text)):
            raise InputError(
                f"{path}, line {line}: the file is UTF-8, but this line is not. Retype it."
            ) from error
    encoding = "cp1252"
    if re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", raw):  # not what Western accents look like
        from charset_normalizer import from_bytes

        words = b" ".join(dict.fromkeys(re.findall(rb"[^\t\r\n;,]*[\x80-\xff][^\t\r\n;,]*", raw)))
        if (guess := from_bytes(words, cp_isolation=_CODE_PAGES).best()) is None:
            raise InputError(f"{path}: its text encoding is unknown. Save it as UTF-8.")
        encoding = guess.encoding
    message = f"{path} is not UTF-8, so it was read as {encoding}. If names look wrong, save it as UTF-8."
    warnings.warn(message, InputWarning, stacklevel=2)
    return raw.decode(encoding, "backslashreplace")


def _at_spaces(separator: str, path: Path, text: str) -> Rows:
    """Split at every space, or with a tab as the `separator` only at several in a row."""
    spaced = "\n".join(line.strip() for line in text.replace("\t", "  ").split("\n"))
    return _split(separator, path, re.sub(" {2,}", separator, spaced) if separator == "\t" else spaced)


def _split(separator: str, path: Path, text: str) -> Rows:
    """Quotes are honoured if they pair up, and are otherwise ordinary characters."""
    options: dict[str, Any]
    for options in ({"strict": True, "skipinitialspace": True}, {"quoting": csv.QUOTE_NONE}):
        reader = csv.reader(io.StringIO(text), delimiter=separator, **options)
        try:
            return _trimmed(path, ((reader.line_num, row) for row in reader))
        except csv.Error:
            continue
    return {}


def _trimmed(path: Path, rows: Iterator[tuple[int, Any]]) -> Rows:
    kept, n_cells = {}, 0
    for line, row in rows:
        cells = list(map(str.strip, row))
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            kept[line] = cells
            _check_size(path, len(kept), n_cells := n_cells + len(cells))
    return kept


def _sheets(path: Path) -> list[Rows]:
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > 4 * MAX_BYTES:
                raise ValueError(f"it unpacks to more than {4 * MAX_BYTES >> 20} MB")
        with path.open("rb") as file:
            sheets = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
            return [_sheet(path, sheet) for sheet in sheets if sheet.sheet_state == "visible"]
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise InputError(f"{path}: cannot be read as an .xlsx workbook ({error}).") from error


def _sheet(path: Path, sheet: Any) -> Rows:
    sheet.reset_dimensions()  # the stated size may be wrong
    cells = ([_cell(value) for value in row] for row in sheet.values)
    return _trimmed(path, enumerate(cells, 1))


def _cell(value: Any) -> str:
    return "" if value is None else unicodedata.normalize("NFC", str(value).replace("\xa0", " "))
