"""`fit`: from a model and data to a result."""

import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch

from voxelzoo.data import Data, gathered
from voxelzoo.files import netcdf
from voxelzoo.files.memory import available, require_memory
from voxelzoo.files.stages import stage, timed
from voxelzoo.files.tables import PathLike
from voxelzoo.fitting.checkpoints import Checkpoint, Checkpointer
from voxelzoo.fitting.engines import CLOSED_FORM, build, chosen_method, described, obstacle
from voxelzoo.fitting.family import Prepared, family_of
from voxelzoo.fitting.progress import fitting_stage, overview, show_overview
from voxelzoo.inference import loop
from voxelzoo.inference.cluster import Cluster
from voxelzoo.inference.engine import Settings
from voxelzoo.inference.randomness import turn
from voxelzoo.inference.subjects import Workers, default_device
from voxelzoo.models import Model
from voxelzoo.models.checks import (
    ConvergenceWarning,
    InputError,
    InputWarning,
    require_choice,
    require_instance,
)
from voxelzoo.results.fit import Fit, current_versions


def fit(
    model: Model,
    data: Data | Sequence[Data],
    method: str | None = None,
    *,
    seed: int = 0,
    restarts: int | None = None,
    max_iter: int | None = None,
    tol: float | None = None,
    start: Fit | None = None,
    progress: bool = False,
    checkpoint: PathLike | Checkpoint | None = None,
    client: Any = None,
    spread: str = "subjects",
    device: str | torch.device = "cpu",
    **options: Any,
) -> Fit:
    """Fit a model to data. Neither is changed, and nor is any global state. Threads take turns.

    `restarts`, `max_iter` and `tol` have defaults for each family and method.

    Args:
        model: A `Parcellation`, `FunctionalSystems` or `TFA`, a variant of one, or a `Model` of your own.
        data: The `Maps`, `Runs` or `Images` that the model takes. A list of `Maps` is fused.
        method: "closed-form" for coordinate ascent, "svi" for Pyro's SVI on the same guide, or TFA's "bbvi".
            By default closed form where it applies, and otherwise SVI. The fit's `reason` then says why.
        seed: The same seed gives the same result.
        restarts: The number of starts. The one with the highest ELBO is kept.
        max_iter: The most passes over the data for one start.
        tol: Stop once a pass gains fewer nats than this per value in the data. 0 runs `max_iter` passes.
        start: An earlier fit of this model to this data, by any method, to carry on from.
        progress: Whether to print an overview of the data and show each stage's progress.
        checkpoint: A file that is saved every minute, and from which the fit resumes if it exists.
        client: A Dask `distributed.Client`, whose workers then do the work.
        spread: What the workers share among them: "subjects", or "restarts" with all subjects on each.
        device: The torch device that the engine computes on. The result is on the CPU.
        options: The engine's own, such as SVI's `guide`, `optim`, `loss`, `learning_rate` and `particles`.
    """
    data, options, device = gathered(data), _given(**options), _usable(device)
    family = family_of(model, data)
    if method is not None:
        require_choice("method", method, (CLOSED_FORM, *family.methods))
    asked = _asked(start, seed=seed, restarts=restarts, max_iter=max_iter, tol=tol)
    require_choice("spread", spread, ("subjects", "restarts"))
    with turn(), timed(progress) as seconds:
        cluster = None if client is None else Cluster(client, device)
        workers = cluster if cluster and spread == "subjects" else Workers()
        _require_memory(family.memory(model, data), model, len(data.subjects), workers, cluster)
        with workers.in_charge():
            with stage("preparing"):
                prepared = family.prepare(model.clone(), data)
                for note in prepared.notes:
                    warnings.warn(note, InputWarning, stacklevel=2)
                reason = obstacle(prepared.model, prepared.study)
                method = chosen_method(method, reason, options)
                if workers.remote and method != CLOSED_FORM:
                    raise InputError(
                        f"method={method!r} needs all subjects in one process. Spread its restarts instead."
                    )
                beginning = None if start is None else _beginning(start, prepared, device)
                if progress:
                    show_overview(data, prepared.layout)
                builder = partial(
                    build, prepared.model, prepared.study, method, reason is None, options, device
                )
                settings = (engine := builder()).defaults.replace(**asked)

            with fitting_stage(settings) as observer:
                observers, search = [observer], None
                if checkpoint is not None:
                    identity = {"method": method, "start": start and start.elbo} | settings.contents()
                    observers.append(
                        saver := Checkpointer(checkpoint, prepared, identity | described(options))
                    )
                    search = saver.resume()
                if cluster and spread == "restarts" and search is None and start is None:
                    search = cluster.try_starts(builder, settings)
                with default_device(device):
                    outcome = loop.run(engine, settings, beginning, observers, search and search.on(device))
                # What is still on the workers would be gone with them.
                guide = netcdf.spooled(outcome.guide) if workers.remote else outcome.guide

            result = Fit(
                model=outcome.model.on("cpu"),
                guide=guide.on("cpu"),
                data=prepared.study,
                layout=prepared.layout,
                method=method,
                settings=settings,
                options=described(options),
                reason=reason,
                provenance=dict(data.provenance),
                attempts=outcome.attempts,
                kept=outcome.kept,
                inputs=list(data.inputs),
                overview=overview(data, prepared.layout),
                warnings=[*data.notes, *prepared.notes],
                versions=current_versions(),
            )
            with stage("checking"):
                troubles = [*_troubles(outcome, settings), *outcome.cautions, *_diagnose(result, data)]
    result.seconds = dict(seconds)
    for trouble in troubles:
        warnings.warn(trouble, ConvergenceWarning, stacklevel=2)
        result.warnings.append(trouble)
    return result


def _require_memory(
    needed: float, model: Model, n_subjects: int, workers: Workers, cluster: Cluster | None
) -> None:
    """Subjects that are spread need room on the workers only. Restarts need it for all, here and there."""
    what, remedy = f"This {type(model).__name__}", "Ask for a smaller model, or give a smaller mask."
    if not workers.remote:
        require_memory(needed, what, remedy)
    if cluster:
        share = needed / min(workers.count(), n_subjects)
        remedy += " Or start more workers, or larger ones." if workers.remote else " Or start larger workers."
        require_memory(share, f"{what}, on each worker,", remedy, cluster.memory(available))


def _diagnose(result: Fit, data: Data) -> list[str]:
    """Fill in the diagnostics, and give the cautions. A check that breaks down does not lose the fit."""
    try:
        result.diagnostics = result.family.diagnose(result, data)
        return list(result.family.cautions(result))
    except (ArithmeticError, MemoryError, np.linalg.LinAlgError, torch.linalg.LinAlgError) as error:
        return [f"The fit could not be checked: {error!r}."]


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _asked(start: Fit | None, **settings: Any) -> dict[str, Any]:
    """The settings that were given, checked before any work is done."""
    asked = _given(**settings)
    Settings(1, 0, 0).replace(**asked)
    if start is not None:
        require_instance("start", start, Fit)
        if asked.setdefault("restarts", 1) != 1:
            raise InputError(f"A fit that carries on from `start` has one start, not {asked['restarts']}.")
    return asked


def _usable(device: str | torch.device) -> str:
    try:
        return str(torch.empty(0, device=device).device)
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise InputError(f"The device {device!r} cannot be used: {str(error).splitlines()[0]}") from error


def _beginning(start: Fit, prepared: Prepared, device: str) -> tuple[Model, Any]:
    if repr(start.model) != repr(prepared.model):
        raise InputError(f"The earlier fit is of {start.model!r}, not of {prepared.model!r}.")
    if difference := start.layout.difference(prepared.layout):
        raise InputError(f"The earlier fit is to other data: they differ in {difference}.")
    return start.model.on(device), start.guide.on(device)


def _troubles(outcome: loop.Outcome, settings: Settings) -> Iterator[str]:
    for restart, attempt in enumerate(outcome.attempts):
        if attempt.failure:
            yield f"Start {restart + 1} was dropped: {attempt.failure}."
    if settings.tol > 0 and settings.max_iter > 0 and not outcome.attempts[outcome.kept].converged:
        yield f"The fit did not converge in {settings.max_iter} iterations. Raise max_iter (--max-iter)."
