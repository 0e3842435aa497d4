"""`compare`: several models and methods on one data set, from the same start."""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from voxelzoo.data import Data, gathered
from voxelzoo.files import output
from voxelzoo.files.tables import PathLike, write_table
from voxelzoo.fitting.engines import CLOSED_FORM, closed_form_options
from voxelzoo.fitting.family import family_of
from voxelzoo.fitting.ranking import elbos_tie, n_point_estimates, ranks, sample_space
from voxelzoo.fitting.run import fit
from voxelzoo.models import Model
from voxelzoo.models.checks import ConvergenceWarning, InputError, InputWarning, require_choice
from voxelzoo.results import Fit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Entry = tuple[str, str]
"""A model's name and a method."""


class Start(NamedTuple):
    """Where a model's methods began: the ELBO, and the seconds from the data to there."""

    elbo: float
    seconds: float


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
    methods = [methods] if isinstance(methods, str) else (CLOSED_FORM, "svi") if methods is None else methods
    own = methods if isinstance(methods, Mapping) else {method: {} for method in methods}
    if not (named and own):
        raise InputError("A comparison needs at least one model and one method.")
    for model, method in ((model, method) for model in named.values() for method in own):
        require_choice("method", method, (CLOSED_FORM, *family_of(model, data).methods))

    def fit_each_way(model: Model, part: Data) -> tuple[Start, dict[str, Fit]]:
        began = time.perf_counter()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # a start is not yet meant to be trusted
            start = fit(
                model, part, seed=seed, restarts=restarts, max_iter=0, **closed_form_options(model, options)
            )
        if "choice" in start.diagnostics:  # what was left to the data need not be chosen again
            model = start.model
        return Start(start.elbo, time.perf_counter() - began), {
            name: fit(model, part, name, seed=seed, start=start, **(options | dict(own[name])))
            for name in own
            if asked or name != CLOSED_FORM or start.reason is None
        }

    fits, scores, starts = dict[Entry, Fit](), dict[Entry, float](), dict[str, Start]()
    for name, model in named.items():
        starts[name], whole = fit_each_way(model, data)
        fits |= {(name, method): result for method, result in whole.items()}
        if held_out and family_of(model).score and (parts := _split(model, data)):
            trained = fit_each_way(model, parts[0])[1].items()
            scores |= {
                (name, method): family_of(model).held_out(result, *parts) for method, result in trained
            }
    return Comparison(fits, scores, starts)


@dataclass(eq=False, repr=False)
class Comparison:
    """The result of `compare`.

    Attributes:
        fits: Each fit to all of the data, by the model's name and the method.
        scores: The held-out scores, by the same keys. Higher is better.
        starts: The `elbo` and `seconds` of each model's shared start, by its name.
    """

    fits: dict[Entry, Fit]
    scores: dict[Entry, float]
    starts: dict[str, Start] = field(default_factory=dict)

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row per fit. `agreement` is with the first fit, and `rank` goes by `ranked_by`, with ties."""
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
        starts = [self.starts.get(name, Start(np.nan, np.nan)) for name, _ in self.fits]
        return table.assign(
            rank=self._ranks(self.ranked_by) if self.ranked_by else np.nan,
            elbo_error=[result.elbo_error for result in self.fits.values()],
            start_elbo=[own.elbo for own in starts],
            start_seconds=[own.seconds for own in starts],
        ).astype({"rank": "Int64"})

    @property
    def ranked_by(self) -> str | None:
        """Which column ranks the fits: "elbo" if it can, else "held_out", or None if neither can."""
        return next((by for by in ("elbo", "held_out") if not (self._obstacle(by) or self._bias(by))), None)

    def ranking(self, by: str | None = None) -> pd.DataFrame:
        """The table, best first, by "elbo" or "held_out". It refuses figures that cannot be compared."""
        by = by or self.ranked_by or ("held_out" if self._obstacle("elbo") else "elbo")
        require_choice("by", by, ("elbo", "held_out"))
        if obstacle := self._obstacle(by):
            raise InputError(obstacle)
        if bias := self._bias(by):
            warnings.warn(f"{bias} Rank by the held-out score.", InputWarning, stacklevel=2)
        table = self.table.assign(rank=pd.array(self._ranks(by), "Int64"))
        return table.sort_values(by, ascending=False, ignore_index=True)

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
        with output.reserved(folder, overwrite) as out:
            out.spare(name for result in self.fits.values() for name in result.inputs)
            out.require_free(["comparison.png"])
            with out.replacing(summary) as scratch:
                write_table(scratch / "comparison.tsv", self.table)
                for row, result in enumerate(self.fits.values(), 1):
                    result.save(scratch / f"fit-{row}.nc")
            with out.adding({}) as scratch:  # the fits are safe by now
                self.plot().savefig(scratch / "comparison.png", dpi=130)

    def _ranks(self, by: str) -> list[int]:
        entries, fits = list(self.fits), list(self.fits.values())
        if by == "elbo":
            return ranks([own.elbo for own in fits], lambda i, j: elbos_tie(fits[i], fits[j]))
        scores = [self.scores[entry] for entry in entries]

        def tie(i: int, j: int) -> bool:
            same_fit = (
                entries[i][0] == entries[j][0] and fits[i].model.normalised and elbos_tie(fits[i], fits[j])
            )
            return same_fit or abs(scores[i] - scores[j]) < 5e-5

        return ranks(scores, tie)

    def _bias(self, by: str) -> str | None:
        """Why a column that can be compared would mislead, if it would."""
        sizes = sorted(set(map(n_point_estimates, self.fits.values())))
        if by != "elbo" or len(sizes) == 1:
            return None
        return f"The ELBOs rest on {sizes[0]:,} to {sizes[-1]:,} point estimates, so they favour the larger."

    def _start_lines(self) -> Iterator[str]:
        for name, start in self.starts.items():
            own = {method: result for (model, method), result in self.fits.items() if model == name}
            if len(own) > 1:
                first = next(iter(own.values()))
                gains = ", ".join(
                    f"{method} {result.elbo - start.elbo:+,.1f}" for method, result in own.items()
                )
                whose = f" of {name}" * (len(self.starts) > 1)
                took = f"The shared start{whose} took {start.seconds:.3g} s and reached {start.elbo:,.1f}."
                stood_in = first.reason and first.family.engine(first.model)
                did = (
                    "It holds a whole closed-form fit of a simpler model." if stood_in else first.family.start
                )
                yield " ".join(filter(None, [took, did, f"From there: {gains}."]))

    def _measures(self) -> list[str]:
        """What the held-out scores measure, without repeats."""
        return list(dict.fromkeys(result.family.score for result in self.fits.values()))

    def _groups(self) -> list[list[Entry]]:
        """The entries in sets whose ELBOs are bounds on the density of the same values."""
        groups: dict[Any, list[Entry]] = {}
        for entry, result in self.fits.items():
            kept = tuple(own.tobytes() for own in result.layout.kept)
            key = (sample_space(result), kept) if result.model.normalised else entry
            groups.setdefault(key, []).append(entry)
        return list(groups.values())

    def _obstacle(self, by: str) -> str | None:
        """Why a column cannot rank the fits, if it cannot."""
        if by == "held_out":
            if len(self.scores) < len(self.fits):
                return "Not every fit has a held-out score."
            measures = self._measures()
            return (
                f"The held-out scores differ in kind: {'; '.join(measures)}." if len(measures) > 1 else None
            )
        if len(self._groups()) == 1:
            return None
        if not all(result.model.normalised for result in self.fits.values()):
            return "The ELBOs cannot be ranked, since some leave out a partition function."
        spaces = dict.fromkeys(map(sample_space, self.fits.values()))
        cause = f"of different things ({'; '.join(spaces)})" if len(spaces) > 1 else "at different locations"
        return f"The ELBOs cannot be ranked, since they are densities {cause}."

    def __repr__(self) -> str:
        formats = {"elbo": "{:,.1f}", "seconds": "{:.3g}", "held_out": "{:.4f}", "agreement": "{:.3f}"}
        formats["elbo_error"] = "{:.1f}"
        hidden = [
            "start_elbo",
            "start_seconds",
            *["elbo_error"] * bool(self.table["elbo_error"].max() < 0.05),
        ]
        table = self.table.drop(columns=hidden).dropna(axis=1, how="all")
        lines = [
            table.to_string(index=False, formatters={name: form.format for name, form in formats.items()})
        ]
        if self.scores:
            lines.append(f"held_out: {'; '.join(self._measures())}. Higher is better.")
        verdict = f"Ranked by {self.ranked_by}." if self.ranked_by else self._obstacle("held_out")
        if self.table["rank"].dropna().duplicated().any():
            verdict = f"{verdict} Equal ranks are ties: they differ by less than their errors and tolerances."
        reasons = filter(None, [self._obstacle("elbo") or self._bias("elbo"), verdict])
        return "\n".join([*lines, *self._start_lines(), " ".join(reasons)])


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
