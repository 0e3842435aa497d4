"""The HTML report: one file, with no links to anything else."""

import base64
import io
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jinja2
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import imsave

from voxelzoo.files.names import number_of
from voxelzoo.reports.explorer import packed
from voxelzoo.reports.shipped import viewer_script
from voxelzoo.reports.trust import trust
from voxelzoo.results import Fit
from voxelzoo.results.intervals import describe_resampling

_METHODS = {
    "closed-form": "variational inference with hand-derived updates",
    "svi": "stochastic variational inference",
    "bbvi": "black-box variational inference",
}
_PYRO = (
    "Bingham E, Chen JP, Jankowiak M, et al. (2019). Pyro: Deep Universal Probabilistic Programming. "
    "Journal of Machine Learning Research 20, 28:1-28:6."
)


def render(fit: Fit) -> str:
    """The report's text."""
    environment = jinja2.Environment(loader=jinja2.PackageLoader("voxelzoo.reports", ""), autoescape=True)
    environment.filters["brief"] = _brief
    paragraph, references = methods(fit)
    explorer = (components := fit.family.components(fit)) and packed(components)
    placed = explorer and any(space["volume"] or space["meshes"] for space in explorer["spaces"])
    return environment.get_template("page.html").render(
        title=fit.family.title,
        fit=fit,
        trust=trust(fit),
        explorer=explorer,
        viewer=placed and viewer_script(),
        figures=_embedded(fit.figures()),
        tables={topic: rows for topic, rows in fit.provenance.items() if _is_table(rows)},
        paragraph=paragraph,
        references=references,
    )


def methods(fit: Fit) -> tuple[str, list[str]]:
    """What was done, in a paragraph, and the works that it cites."""
    model, references = fit.family.describe(fit)
    starts = f", as the best of {len(fit.attempts)} starts" * (len(fit.attempts) > 1)
    ending = "converged after" if fit.converged else "was stopped, without converging, after"
    method = _METHODS.get(fit.method, fit.method)
    inference = (
        f"The model was fitted to {number_of(len(fit.layout.subjects), 'subject')} by {method}{starts} "
        f"(seed {fit.settings.seed}), and {ending} {number_of(fit.iterations, 'iteration')}. "
        f"The software was voxelzoo {fit.versions['voxelzoo']} on Pyro {fit.versions['pyro-ppl']} "
        "(Bingham et al., 2019)."
    )
    if fit.reason and fit.family.engine(fit.model):
        model += f" The user's own program changed that model. {fit.reason}"
    sentences = [fit.provenance.get("methods"), model, inference + describe_resampling(fit)]
    return " ".join(filter(None, sentences)), [*references, _PYRO]


def _is_table(rows: object) -> bool:
    return isinstance(rows, list) and bool(rows) and all(isinstance(row, dict) for row in rows)


def _brief(value: object) -> object:
    return f"{value:.3g}" if isinstance(value, float) else "" if value is None else value


def _embedded(figures: dict[str, Figure]) -> dict[str, str]:
    """Each as the address of a PNG image. One is compressed while the next is drawn."""
    with ThreadPoolExecutor(1) as thread:
        return dict(zip(figures, thread.map(_address, map(_pixels, figures.values())), strict=True))


def _pixels(figure: Figure) -> np.ndarray:
    figure.set_dpi(110)
    (canvas := FigureCanvasAgg(figure)).draw()  # `savefig` would draw it twice
    return np.asarray(canvas.buffer_rgba())


def _address(pixels: np.ndarray) -> str:
    buffer, untagged = io.BytesIO(), dict[str, Any](Software=None)
    imsave(buffer, pixels, format="png", metadata=untagged, pil_kwargs={"compress_level": 3})
    return f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"
