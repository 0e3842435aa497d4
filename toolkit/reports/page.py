"""The HTML report: one file, with no links to anything else."""

import base64
import io
from importlib.resources import files

import jinja2
from matplotlib.figure import Figure

from voxelzoo.fitting.family import family_of
from voxelzoo.results import Fit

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
    template = jinja2.Template(
        files("voxelzoo.reports").joinpath("page.html").read_text("utf-8"), autoescape=True
    )
    figures = {title: _embedded(figure) for title, figure in fit.figures().items()}
    paragraph, references = methods(fit)
    title = family_of(fit.model).title
    return template.render(title=title, fit=fit, figures=figures, paragraph=paragraph, references=references)


def methods(fit: Fit) -> tuple[str, list[str]]:
    """What was done, in a paragraph, and the works that it cites."""
    model, references = family_of(fit.model).describe(fit)
    starts = f", as the best of {len(fit.attempts)} starts" * (len(fit.attempts) > 1)
    ending = "converged after" if fit.converged else "was stopped, without converging, after"
    inference = (
        f"The model was fitted to {len(fit.layout.subjects)} subject(s) by {_METHODS[fit.method]}{starts} "
        f"(seed {fit.settings.seed}), and {ending} {fit.iterations} iterations. The software was "
        f"voxelzoo {fit.versions['voxelzoo']} on Pyro {fit.versions['pyro-ppl']} (Bingham et al., 2019)."
    )
    if fit.reason and fit.family.engine(fit.model):
        model += f" The user's own program changed that model. {fit.reason}"
    return f"{model} {inference}", [*references, _PYRO]


def _embedded(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110, metadata={"Software": None})
    return f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"
