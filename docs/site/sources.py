"""Reading the tutorials and the docstrings for Sphinx."""

import re
from typing import Any

import jupytext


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


def setup(app: Any) -> None:
    """Run before Napoleon, whose own markup must stay."""
    app.connect("autodoc-process-docstring", as_restructured_text, priority=400)
