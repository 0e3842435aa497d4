"""Reading the tutorials and the docstrings for Sphinx."""

import dataclasses
import re
from typing import Any

import jupytext

from voxelzoo.models import Part


def notebook(text: str) -> Any:
    """A tutorial as a Python notebook."""
    made = jupytext.reads(text, "py:percent")
    made.metadata["kernelspec"] = {"name": "python3", "display_name": "Python 3", "language": "python"}
    made.metadata["language_info"] = {"name": "python", "pygments_lexer": "ipython3"}
    return made


def as_restructured_text(app: Any, what: str, name: str, item: Any, options: Any, lines: list[str]) -> None:
    """Docstrings are plain text with `code`, so their stars and bars are mathematics and not markup."""
    for place, line in enumerate(lines):
        pieces = re.split(r"(`[^`]*`)", line)
        pieces[::2] = (re.sub(r"([*|]|_\b)", r"\\\1", piece) for piece in pieces[::2])
        lines[place] = re.sub(
            r"(`[^`]*`)(?=\w)|(`[^`]*`)", lambda own: own[2] or f"{own[1]}\\ ", "".join(pieces)
        )
    if what in ("attribute", "property") and lines:
        lines[0] = f": {lines[0]}"  # Napoleon takes whatever precedes the first colon for a type


def fields_as_signature(app: Any, what: str, name: str, item: Any, *rest: Any) -> tuple[str, None] | None:
    """A part's settings and their defaults. Sphinx would show the catch-all arguments of its `__new__`."""
    if what != "class" or not issubclass(item, Part):
        return None
    plain, keywords = list[str](), list[str]()
    for field in filter(lambda field: field.init, dataclasses.fields(item)):
        default = field.default if field.default_factory is dataclasses.MISSING else field.default_factory()
        text = field.name if default is dataclasses.MISSING else f"{field.name}={default!r}"
        (keywords if field.kw_only else plain).append(text)
    return f"({', '.join(plain + ['*'] * bool(keywords) + keywords)})", None


def setup(app: Any) -> None:
    """Run before Napoleon, whose own markup must stay."""
    app.connect("autodoc-process-docstring", as_restructured_text, priority=400)
    app.connect("autodoc-process-signature", fields_as_signature)
