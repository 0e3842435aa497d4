"""The HTML report: one file, with no links to anything else."""

import base64
import io
from importlib.resources import files

import jinja2
from matplotlib.figure import Figure

from voxelzoo.family import family_of
from voxelzoo.results import Fit


def render(fit: Fit) -> str:
    """The report's text."""
    template = jinja2.Template(files("voxelzoo").joinpath("report.html").read_text("utf-8"), autoescape=True)
    figures = {title: _embedded(figure) for title, figure in fit.figures().items()}
    return template.render(title=family_of(fit.model).title, fit=fit, figures=figures)


def _embedded(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110, metadata={"Software": None})
    return f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"
