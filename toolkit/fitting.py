"""`fit`: from a model and data to a result."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from inspect import getfullargspec
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

from voxelzoo.containers import Data
from voxelzoo.family import Family, Prepared, family_of
from voxelzoo.inference import loop
from voxelzoo.inference.engine import Engine, Settings
from voxelzoo.models import Model
from voxelzoo.models.checks import (
    ConvergenceWarning,
    InputError,
    InputWarning,
    require_choice,
    require_instance,
)
from voxelzoo.results import Fit, current_versions


def fit(
    model: Model,
    data: Data,
    method: str = "closed-form",
    *,
    seed: int = 0,
    restarts: int | None = None,
    max_iter: int | None = None,
    tol: float | None = None,
    start: Fit | None = None,
    progress: bool = False,
    **options: Any,
) -> Fit:
    """Fit a model to data. Neither is changed, and nor is any global state.

    `restarts`, `max_iter` and `tol` have defaults for each family and method.

    Args:
        model: A `Parcellation`, `FunctionalSystems` or `TFA`.
        data: The `Maps`, `Runs` or `Images` that the model takes.
        method: "closed-form" for coordinate ascent, or "svi" for Pyro's SVI on the same guide.
        seed: The same seed gives the same result.
        restarts: The number of starts. The one with the highest ELBO is kept.
        max_iter: The most passes over the data for one start.
        tol: Stop once a pass gains fewer nats than this per value in the data. 0 runs `max_iter` passes.
        start: An earlier fit of this model to this data, by either method, to carry on from.
        progress: Whether to show a progress bar.
        options: The engine's own, such as SVI's `learning_rate` and `particles`.
    """
    require_instance("data", data, Data)
    family, options = family_of(model, data), _given(**options)
    require_choice("method", method, ("closed-form", *family.methods))
    if start is not None:
        require_instance("start", start, Fit)
        if restarts not in (None, 1):
            raise InputError(
                f"A fit that carries on from `start` has one start, but restarts is {restarts!r}."
            )
        restarts = 1
    asked = _given(seed=seed, restarts=restarts, max_iter=max_iter, tol=tol)
    Settings(1, 0, 0).replace(**asked)  # refuse bad settings before the data is worked on

    prepared = family.prepare(model.clone(), data)
    for note in prepared.notes:
        warnings.warn(note, InputWarning, stacklevel=2)
    beginning = None if start is None else _beginning(start, prepared)
    engine = _engine(family, prepared, method, options)
    settings = engine.defaults.replace(**asked)
    with _progress_bar(settings, progress) as observe:
        outcome = loop.run(engine, settings, beginning, observe)

    result = Fit(
        model=outcome.model,
        guide=outcome.guide,
        data=prepared.study,
        layout=prepared.layout,
        method=method,
        settings=settings,
        options=options,
        attempts=outcome.attempts,
        kept=outcome.kept,
        inputs=list(data.inputs),
        warnings=[*data.notes, *prepared.notes],
        versions=current_versions(),
    )
    for trouble in (*_troubles(outcome, settings), *family.cautions(result)):
        warnings.warn(trouble, ConvergenceWarning, stacklevel=2)
        result.warnings.append(trouble)
    return result


def _engine(family: Family, prepared: Prepared, method: str, options: dict[str, Any]) -> Engine:
    """The method's engine. Each option goes to the constructor that names it."""
    exact = family.engine(prepared.model)
    outer = family.methods.get(method)
    known = [getfullargspec(kind).kwonlyargs if kind else [] for kind in (exact, outer)]
    for name in options.keys() - {*known[0], *known[1]}:
        offer = ", ".join(known[0] + known[1]) or "none"
        raise InputError(f"method={method!r} has no option {name!r} for this model. Its options: {offer}.")
    inner_options, outer_options = ({n: options[n] for n in names if n in options} for names in known)
    engine = exact(prepared.model, prepared.study, **inner_options)
    return outer(engine, **outer_options) if outer else engine  # type: ignore[call-arg]


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _beginning(start: Fit, prepared: Prepared) -> tuple[Model, Any]:
    if repr(start.model) != repr(prepared.model):
        raise InputError(f"`start` is a fit of {start.model!r}, not of {prepared.model!r}.")
    if difference := start.layout.difference(prepared.layout):
        raise InputError(f"`start` was fitted to other data: they differ in {difference}.")
    return start.model, start.guide


def _troubles(outcome: loop.Outcome, settings: Settings) -> Iterator[str]:
    for restart, attempt in enumerate(outcome.attempts):
        if attempt.failure:
            yield f"Start {restart + 1} was dropped: {attempt.failure}."
    if settings.tol > 0 and settings.max_iter > 0 and not outcome.attempts[outcome.kept].converged:
        yield f"The fit did not converge in {settings.max_iter} iterations. Raise max_iter (--max-iter)."


@contextmanager
def _progress_bar(settings: Settings, show: bool) -> Iterator[loop.Observer | None]:
    if not show:
        yield None
        return
    columns = (
        "{task.description}",
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        "{task.fields[elbo]}",
    )
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("Starting", total=settings.max_iter, elbo="")

        def observe(engine: Engine, search: loop.Search) -> None:
            elbos = search.attempts[search.current].elbos
            description = f"Start {search.current + 1} of {1 if search.promoted else settings.restarts}"
            bar.update(task, description=description, completed=len(elbos) - 1, elbo=f"ELBO {elbos[-1]:,.1f}")

        yield observe
