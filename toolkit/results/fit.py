"""`Fit`, the result of every family and method."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field, fields
from functools import cache, cached_property
from importlib.metadata import version
from typing import TYPE_CHECKING, Any, TypeVar

import pandas as pd
import xarray as xr

from voxelzoo import __version__
from voxelzoo.data import Data
from voxelzoo.files import netcdf
from voxelzoo.files.atomic import replacing
from voxelzoo.files.names import number_of
from voxelzoo.files.tables import PathLike
from voxelzoo.inference import loop
from voxelzoo.inference.draws import pareto_k
from voxelzoo.inference.engine import Settings
from voxelzoo.inference.randomness import isolated, turn
from voxelzoo.models.checks import (
    InputError,
    require_count,
)
from voxelzoo.models.study import Study
from voxelzoo.results.declared import with_declared
from voxelzoo.results.images import image_of
from voxelzoo.results.labelled import without_subject_maps
from voxelzoo.results.layout import Layout
from voxelzoo.results.locations import with_locations

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from voxelzoo.fitting.family import Family

T = TypeVar("T")


class _CachedInTurn(cached_property[T]):
    """Python 3.11 locks a cached property for all threads, so one must not wait for its turn in there."""

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        with turn():
            return super().__get__(instance, owner)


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
        reason: Why the closed-form updates do not apply to the model, if they do not.
        provenance: How the data was found and made, by topic.
        diagnostics: Figures on how far the fit can be trusted, by name.
        resampled: The `intervals` as plain values.
        seconds: How long each stage of the work took.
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
    reason: str | None = None
    provenance: dict[str, Any] = field(default_factory=dict)
    diagnostics: dict[str, Any] = field(default_factory=dict)
    resampled: dict[str, Any] | None = None
    seconds: dict[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.guide.completion is not None:
            self.guide.completion.bind(self.model)

    @property
    def family(self) -> Family:
        """What turns this kind of model into labelled results, files and figures."""
        from voxelzoo.fitting.family import family_of

        return family_of(self.model)

    @property
    def elbo(self) -> float:
        """The evidence lower bound in nats, for the whole data set, with constants kept."""
        return self.attempts[self.kept].elbos[-1]

    @property
    def elbo_error(self) -> float:
        """The standard error of `elbo`, which is 0 unless that is a Monte Carlo estimate."""
        return self.attempts[self.kept].error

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

    @_CachedInTurn
    def posterior(self) -> xr.Dataset:
        """Posterior means and spreads with named dimensions. A subject's maps are computed when asked for."""
        own = self.family.posterior(self.model, self.guide, self.layout)
        return with_locations(with_declared(own, self.model, self.guide, self.layout), self.layout)

    @property
    def intervals(self) -> xr.Dataset | None:
        """What `vz.resample` last gave for this fit, if anything."""
        return None if self.resampled is None else xr.Dataset.from_dict(self.resampled)

    def image(self, variable: str | xr.DataArray, subject: str | None = None) -> Any:
        """A variable over locations as a nibabel image in the input's format, with 0 where it has no value.

        Args:
            variable: Its name in the posterior, such as "label", or a selection from it. TFA has "source".
            subject: Whose, if it differs between subjects.
        """
        return image_of(self, variable, subject)

    def transform(self, data: Data) -> xr.Dataset:
        """The posterior for new subjects or images, with the group's parameters held as they are."""
        from voxelzoo.fitting.transform import transform

        with turn():
            return transform(self, data)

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
        from voxelzoo.reports.arviz_export import export

        require_count("draws", draws)
        with isolated(seed):
            return export(self, draws, [include] if isinstance(include, str) else include)

    def pareto_k(self, draws: int = 1000, seed: int = 0) -> float:
        """The Pareto k of the ratios p/q. Above 0.7, the guide as a whole is far from the exact posterior."""
        from voxelzoo.reports.arviz_export import log_ratios

        require_count("draws", draws, minimum=25)
        with isolated(seed):
            return pareto_k(log_ratios(self, draws))

    def figures(self) -> dict[str, Figure]:
        """The report's Matplotlib figures, by title."""
        from voxelzoo.reports.figures import trace_figure
        from voxelzoo.reports.lettering import fonts_for

        with turn(), fonts_for([*self.layout.subjects, *self.layout.conditions]):
            return dict([("Convergence", trace_figure(self)), *self.family.figures(self)])

    def report(self, path: PathLike) -> None:
        """Write one self-contained HTML page of figures."""
        from voxelzoo.reports.page import render

        with turn(), replacing(path) as partial:  # Matplotlib's settings belong to the process too
            partial.write_text(render(self), encoding="utf-8")

    def describe(self) -> str:
        """A paragraph for a methods section, followed by the works that it cites."""
        from voxelzoo.reports.page import methods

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
            "elbo_error": self.elbo_error,
            "why_not_closed_form": self.reason,
            "elbo_includes_log_z": self.model.normalised,
            "converged": self.converged,
            "iterations": self.iterations,
            "diagnostics": self.diagnostics,
            "warnings": self.warnings,
            "seconds": self.seconds,
        }

    def save(self, path: PathLike) -> None:
        """Write the whole fit to a netCDF file, which `vz.load` reads. The measurements stay out of it."""
        contents = {own.name: getattr(self, own.name) for own in fields(self)}
        netcdf.write(
            path, contents | {"data": self.data.without_values()}, without_subject_maps(self.posterior)
        )

    def write(
        self, folder: PathLike, overwrite: bool = False, *, report: bool = True, bids: bool = False
    ) -> None:
        """Write the command line's output folder: the fit, its tables and maps, and then the report.

        `overwrite` replaces an earlier result. It never replaces an input, or a file that is not a result's.
        `bids` lays the folder out as a BIDS derivative.
        """
        from voxelzoo.reports.folder import write_folder

        write_folder(self, folder, overwrite, report, bids)

    def __repr__(self) -> str:
        ending = "converged after" if self.converged else "stopped after"
        caveat = "" if self.model.normalised else " without log Z"
        error = f" ± {self.elbo_error:.1f}" if self.elbo_error >= 0.05 else ""
        remarks = "".join(
            f"\n{line}" for line in (self.reason, *self.diagnostics.get("sentences", ())) if line
        )
        return (
            f"Fit of {self.model!r}\nto {number_of(len(self.layout.subjects), 'subject')} by {self.method}: "
            f"ELBO {self.elbo:,.1f}{error}{caveat}, {ending} "
            f"{number_of(self.iterations, 'iteration')}{remarks}"
        )


def load(path: PathLike) -> Fit:
    """Read a fit that `Fit.save` wrote. No code from the file is run."""
    from voxelzoo.fitting.family import import_families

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
