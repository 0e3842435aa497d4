"""Names as text in a figure, whatever their length and script."""

from collections.abc import Iterable
from contextlib import AbstractContextManager, suppress
from functools import cache

import matplotlib
from matplotlib import font_manager
from matplotlib.ft2font import FT2Font

from voxelzoo.files.names import distinct

_LONGEST = 36


def literal(name: object) -> str:
    """A name that fits, and that Matplotlib will not read as mathematics or draw as empty boxes.

    A letter that no font has is given by its code point.
    """
    drawn = _drawable(tuple(matplotlib.rcParams["font.family"]))
    text = " ".join(str(name).split())
    text = "".join(letter if ord(letter) in drawn else f"<{ord(letter):04X}>" for letter in text)
    if len(text) > _LONGEST:
        text = f"{text[: _LONGEST // 2]}…{text[1 - _LONGEST // 2 :]}"
    return text.replace("$", r"\$")


def literals(names: Iterable[object]) -> list[str]:
    """`literal` for names that stand side by side, and must still differ."""
    return distinct([literal(name) for name in names])


def fonts_for(names: Iterable[str]) -> AbstractContextManager:
    """A block whose figures fall back on those installed fonts that these names need."""
    families = list(matplotlib.rcParams["font.family"])
    lacking = {ord(letter) for name in names for letter in "".join(name.split())} - _drawable(tuple(families))
    upright = {
        font.name for font in font_manager.fontManager.ttflist if (font.style, font.weight) == ("normal", 400)
    }
    for family in sorted(name for name in upright if "LastResort" not in name.replace(" ", "")):
        if lacking and (found := lacking & _letters(family)):
            families, lacking = [*families, family], lacking - found
    return matplotlib.rc_context({"font.family": families})


@cache
def _drawable(families: tuple[str, ...]) -> frozenset[int]:
    return frozenset().union(*map(_letters, families))


def _letters(family: str) -> frozenset[int]:
    with suppress(OSError, RuntimeError):
        return frozenset(
            FT2Font(font_manager.findfont(font_manager.FontProperties(family=[family]))).get_charmap()
        )
    return frozenset()
