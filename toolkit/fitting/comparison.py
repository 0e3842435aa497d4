"""`compare`: several models and methods on one data set, from the same start."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from voxelzoo.data import Data, gathered
from voxelzoo.files import output
from voxelzoo.files.tables import PathLike, write_table
from voxelzoo.fitting.family import family_of
from voxelzoo.fitting.run import fit
from voxelzoo.models import Model
from voxelzoo.models.checks import InputError, InputWarning, require_choice
from voxelzoo.models.sites import stem_and_subject
from voxelzoo.results import Fit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Entry = tuple[str, str]
"""A model's name and a method."""


def compare(
    models: Model | Sequence[Model] | Mapping[str, Model],
    data: Data | Sequence[Data],
    methods: Sequence[str] | Mapping[str, Mapping[str, Any]] | None = None,
    *,
    held_out: bool = True,
    seed: int = 0,
    restarts: int = 1,
    **options: Any,
) -> Comparison:
    """Fit every model by every method. A model's methods all begin at the same start.

    Args:
        models: One model, several, or a dictionary that names them.
        data: What they are all fitted to.
        methods: Their names, or a dictionary that gives each its own arguments of `vz.fit`. By default
            "svi", and "closed-form" for the models that it applies to.
        held_out: Whether to fit each once more, to a part of the data, and score it on the rest.
        seed: Fixes the starts.
        restarts: How many starts to draw. The best one is shared.
        options: Arguments of `vz.fit` for all methods, such as `max_iter`.
    """
    data, named = gathered(data), _named(models)
    asked = methods is not None
    methods = (
        [methods] if isinstance(methods, str) else ("closed-form", "svi") if methods is None else methods
    )
    own = methods if isinstance(methods, Mapping) else {method: {} for method in methods}
    if not (named and own):
        raise InputError("A comparison needs at least one model and one method.")
    for model, method in ((model, method) for model in named.values() for method in own):
        require_choice("method", method, ("closed-form", *family_of(model, data).methods))

    def fit_each_way(model: Model, part: Data) -> dict[str, Fit]:
        start = fit(model, part, seed=seed, restarts=restarts, max_iter=0)
        return {
            name: fit(model, part, name, seed=seed, start=start, **(options | dict(own[name])))
            for name in own
            if asked or name != "closed-form" or start.reason is None
        }

    fits, scores = dict[Entry, Fit](), dict[Entry, float]()
    for name, model in named.items():
        fits |= {(name, method): result for method, result in fit_each_way(model, data).items()}
        if held_out and family_of(model).score and (parts := _split(model, data)):
            trained = fit_each_way(model, parts[0]).items()
            scores |= {
                (name, method): family_of(model).held_out(result, *parts) for method, result in trained
            }
    return Comparison(fits, scores)


@dataclass(eq=False, repr=False)
class Comparison:
    """The result of `compare`.

    Attributes:
        fits: Each fit to all of the data, by the model's name and the method.
        scores: The held-out scores, by the same keys. Higher is better.
    """

    fits: dict[Entry, Fit]
    scores: dict[Entry, float]

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row per fit. `agreement` is with the first fit, and `rank` goes by `ranked_by`."""
        first = next(iter(self.fits.values()))
        family = family_of(first.model)
        table = pd.DataFrame(
            {
                "model": entry[0],
                "method": entry[1],
                "elbo": result.elbo,
                "seconds": result.trace["seconds"].iloc[-1],
                "iterations": result.iterations,
                "converged": result.converged,
                "held_out": self.scores.get(entry, np.nan),
                "agreement": family.agreement(first, result) if family_of(result.model) is family else np.nan,
            }
            for entry, result in self.fits.items()
        )
        rank = table[self.ranked_by].rank(ascending=False, method="min") if self.ranked_by else np.nan
        return table.assign(rank=rank).astype({"rank": "Int64"})

    @property
    def ranked_by(self) -> str | None:
        """Which column ranks the fits: "elbo" if it can, else "held_out", or None if neither can."""
        return next((by for by in ("elbo", "held_out") if not self._obstacle(by)), None)

    def ranking(self, by: str | None = None) -> pd.DataFrame:
        """The table, best first, by "elbo" or "held_out". It refuses figures that cannot be compared."""
        by = by or self.ranked_by or "held_out"
        require_choice("by", by, ("elbo", "held_out"))
        if obstacle := self._obstacle(by):
            raise InputError(obstacle)
        table = self.table.sort_values(by, ascending=False, ignore_index=True)
        return table.assign(rank=table[by].rank(ascending=False, method="min").astype("Int64"))

    def plot(self) -> Figure:
        """The ELBO against time. ELBOs that cannot be compared get rows of their own."""
        from voxelzoo.reports.figures import comparison_figure

        several = len({name for name, _ in self.fits}) > 1
        return comparison_figure(
            [
                {", ".join(entry) if several else entry[1]: self.fits[entry].trace for entry in group}
                for group in self._groups()
            ]
        )

    def write(self, folder: PathLike, overwrite: bool = False) -> None:
        """Write `comparison.tsv`, `comparison.png`, and the fit of each row as `fit-N.nc`."""
        summary = {"ranked_by": self.ranked_by, "fits": [result.summary() for result in self.fits.values()]}
        with output.filling(folder, summary, overwrite) as scratch:
            write_table(scratch / "comparison.tsv", self.table)
            self.plot().savefig(scratch / "comparison.png", dpi=130)
            for row, result in enumerate(self.fits.values(), 1):
                result.save(scratch / f"fit-{row}.nc")

    def _groups(self) -> list[list[Entry]]:
        """The entries in sets whose ELBOs are bounds on the density of the same values."""
        groups: dict[Any, list[Entry]] = {}
        for entry, result in self.fits.items():
            kept = tuple(own.tobytes() for own in result.layout.kept)
            key = (_sample_space(result), kept) if result.model.normalised else entry
            groups.setdefault(key, []).append(entry)
        return list(groups.values())

    def _obstacle(self, by: str) -> str | None:
        """Why a column cannot rank the fits, if it cannot."""
        models = [result.model for result in self.fits.values()]
        if by == "held_out":
            if len(self.scores) < len(self.fits):
                return "Not every fit has a held-out score."
            measures = dict.fromkeys(family_of(model).score for model in models)
            return (
                f"The held-out scores differ in kind: {'; '.join(measures)}." if len(measures) > 1 else None
            )
        if len(self._groups()) == 1:
            return None
        if not all(model.normalised for model in models):
            return "The ELBOs cannot be ranked, since some leave out a partition function."
        spaces = dict.fromkeys(map(_sample_space, self.fits.values()))
        cause = f"of different things ({'; '.join(spaces)})" if len(spaces) > 1 else "at different locations"
        return f"The ELBOs cannot be ranked, since they are densities {cause}."

    def __repr__(self) -> str:
        formats = {"elbo": "{:,.1f}", "seconds": "{:.3g}", "held_out": "{:.4f}", "agreement": "{:.3f}"}
        table = self.table.dropna(axis=1, how="all")
        lines = [
            table.to_string(index=False, formatters={name: form.format for name, form in formats.items()})
        ]
        if self.scores:
            measures = dict.fromkeys(family_of(result.model).score for result in self.fits.values())
            lines.append(f"held_out: {'; '.join(measures)}. Higher is better.")
        verdict = f"Ranked by {self.ranked_by}." if self.ranked_by else self._obstacle("held_out")
        return "\n".join([*lines, " ".join(filter(None, [self._obstacle("elbo"), verdict]))])


def _sample_space(result: Fit) -> str:
    """A factor of the user's own need not be normalised, so it makes the density another one."""
    factors = result.guide.completion.factors if result.guide.completion else []
    stems = dict.fromkeys(stem_and_subject(name)[0] for name in factors)
    added = f", times the factor {', '.join(stems)} of {result.model!r}" if stems else ""
    return result.family.sample_space(result.model) + added


def _named(models: Any) -> dict[str, Model]:
    if isinstance(models, Mapping):
        return {str(name): model for name, model in models.items()}
    listed = list(models) if isinstance(models, Sequence) else [models]
    names = list(map(repr, listed))
    return {name if names.count(name) == 1 else f"{name} #{i + 1}": listed[i] for i, name in enumerate(names)}


def _split(model: Model, data: Data) -> tuple[Data, Data] | None:
    try:
        return family_of(model).split(data)
    except InputError as error:
        warnings.warn(f"There is no held-out score. {error}", InputWarning, stacklevel=3)
        return None
