"""`Fit`, the result of every family and method."""

from __future__ import annotations

import warnings
from collections.abc import Collection
from dataclasses import dataclass, fields
from functools import cache, cached_property
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from voxelzoo import __version__
from voxelzoo.arviz_export import export, log_ratios
from voxelzoo.containers import Data, gathered
from voxelzoo.family import Layout, family_of, import_families
from voxelzoo.files import netcdf, output
from voxelzoo.files.atomic import replacing
from voxelzoo.files.tables import PathLike, write_table
from voxelzoo.inference import loop
from voxelzoo.inference.closed_form import Held
from voxelzoo.inference.draws import pareto_k
from voxelzoo.inference.engine import Settings
from voxelzoo.inference.randomness import isolated
from voxelzoo.labelled import without_subject_maps
from voxelzoo.models.checks import (
    ConvergenceWarning,
    InputError,
    InputWarning,
    require_count,
)
from voxelzoo.models.study import Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(eq=False, repr=False, kw_only=True)
class Fit:
    """A fitted model.

    Attributes:
        model: The Pyro model, with its fitted parameters. Call it with `data`.
        guide: The Pyro guide. Call it with `data`.
        data: The tensors that were fitted. A saved fit keeps their design, but not the measurements.
        layout: The names and places behind the tensors' axes.
        method: The engine that was used.
        settings: The seed, restarts, `max_iter` and `tol` that were used.
        options: The settings that were given to the method.
        attempts: The history of every start.
        kept: The index of the start that was kept.
        inputs: The files that were read.
        overview: For each subject, what was read and how many locations were kept.
        warnings: What was left out, or went wrong.
        versions: The versions of the libraries that made the fit.
    """

    model: Any
    guide: Any
    data: Study
    layout: Layout
    method: str
    settings: Settings
    options: dict[str, Any]
    attempts: list[loop.Attempt]
    kept: int
    inputs: list[str]
    overview: list[dict[str, Any]]
    warnings: list[str]
    versions: dict[str, str]

    @property
    def elbo(self) -> float:
        """The evidence lower bound in nats, for the whole data set, with constants kept."""
        return self.attempts[self.kept].elbos[-1]

    @property
    def converged(self) -> bool:
        """Whether the kept start met `tol` before `max_iter`."""
        return self.attempts[self.kept].converged

    @property
    def iterations(self) -> int:
        """The passes over the data that the kept start took."""
        return len(self.attempts[self.kept].elbos) - 1

    @property
    def trace(self) -> pd.DataFrame:
        """The `iteration`, `seconds` and `elbo` of the kept start. The first row is before any step."""
        attempt = self.attempts[self.kept]
        return pd.DataFrame(
            {"iteration": range(len(attempt.elbos)), "seconds": attempt.seconds, "elbo": attempt.elbos}
        )

    @cached_property
    def posterior(self) -> xr.Dataset:
        """Posterior means and spreads with named dimensions. A subject's maps are computed when asked for."""
        return family_of(self.model).posterior(self.model, self.guide, self.layout)

    def transform(self, data: Data) -> xr.Dataset:
        """The posterior for new subjects or images, with the group's parameters held as they are."""
        data = gathered(data)
        family = family_of(self.model, data)
        prepared = family.prepare(self.model, data, self)
        for note in prepared.notes:
            warnings.warn(note, InputWarning, stacklevel=2)
        engine = Held(family.engine(prepared.model)(prepared.model, prepared.study))
        outcome = loop.run(
            engine, engine.defaults.replace(seed=self.settings.seed), (prepared.model, self.guide)
        )
        if not outcome.attempts[0].converged:
            warnings.warn("The fit to the new data did not converge.", ConvergenceWarning, stacklevel=2)
        return family.posterior(outcome.model, outcome.guide, prepared.layout, self)

    def to_arviz(self, draws: int = 500, seed: int = 0, *, include: str | Collection[str] = ()) -> Any:
        """Draws from the guide and the prior, as ArviZ's data type. They are one chain of independent draws.

        `posterior` and `prior` always hold the group-level quantities; a point estimate is the same in
        every draw. The groups that are as large as the data come too if the data is small.

        Args:
            draws: How many draws.
            seed: The same seed gives the same draws.
            include: Large groups ("posterior_predictive", "prior_predictive", "log_likelihood",
                "observed_data", "sample_stats"), and subjects' Pyro sites by name, such as "label".
        """
        require_count("draws", draws)
        with isolated(seed):
            return export(self, draws, [include] if isinstance(include, str) else include)

    def pareto_k(self, draws: int = 1000, seed: int = 0) -> float:
        """The Pareto k of the ratios p/q. Above 0.7, the guide as a whole is far from the exact posterior."""
        require_count("draws", draws, minimum=25)
        with isolated(seed):
            return pareto_k(log_ratios(self, draws))

    def figures(self) -> dict[str, Figure]:
        """The report's Matplotlib figures, by title."""
        from voxelzoo.plots import trace_figure

        return {"Convergence": trace_figure(self)} | dict(family_of(self.model).figures(self))

    def report(self, path: PathLike) -> None:
        """Write one self-contained HTML page of figures."""
        from voxelzoo.report import render

        with replacing(path) as partial:
            partial.write_text(render(self), encoding="utf-8")

    def describe(self) -> str:
        """A paragraph for a methods section, followed by the works that it cites."""
        from voxelzoo.report import methods

        paragraph, references = methods(self)
        return "\n\n".join([paragraph, *references])

    def summary(self) -> dict[str, Any]:
        """What was fitted and how it went, as plain values."""
        return {
            "model": repr(self.model),
            "settings": {"method": self.method} | self.settings.contents() | self.options,
            "versions": self.versions,
            "inputs": self.inputs,
            "subjects": self.layout.subjects,
            "overview": self.overview,
            "elbo": self.elbo,
            "elbo_includes_log_z": self.model.normalised,
            "converged": self.converged,
            "iterations": self.iterations,
            "warnings": self.warnings,
        }

    def save(self, path: PathLike) -> None:
        """Write the whole fit to a netCDF file, which `vz.load` reads. The measurements stay out of it."""
        contents = {field.name: getattr(self, field.name) for field in fields(self)}
        netcdf.write(
            path, contents | {"data": self.data.without_values()}, without_subject_maps(self.posterior)
        )

    def write(self, folder: PathLike, overwrite: bool = False) -> None:
        """Write the command line's output folder: the fit, its tables and maps, and the report."""
        with output.filling(folder, self.summary(), overwrite) as scratch:
            self.save(scratch / "fit.nc")
            write_table(scratch / "trace.tsv", self.trace)
            family_of(self.model).write(self, scratch)
            self.report(scratch / "report.html")

    def __repr__(self) -> str:
        ending = "converged after" if self.converged else "stopped after"
        caveat = "" if self.model.normalised else " without log Z"
        return (
            f"Fit of {self.model!r}\nto {len(self.layout.subjects)} subject(s) by {self.method}: "
            f"ELBO {self.elbo:,.1f}{caveat}, {ending} {self.iterations} iterations"
        )


def load(path: PathLike) -> Fit:
    """Read a fit that `Fit.save` wrote. No code from the file is run."""
    import_families()
    try:
        return Fit(**netcdf.read(path))
    except TypeError as error:
        raise InputError(f"{path}: the saved fit is damaged ({error}).") from error


def current_versions() -> dict[str, str]:
    """The versions of the libraries that a fit's numbers depend on."""
    return {"voxelzoo": __version__} | _dependency_versions()


@cache
def _dependency_versions() -> dict[str, str]:
    return {name: version(name) for name in ("torch", "pyro-ppl", "numpy", "scipy", "scikit-learn")}
