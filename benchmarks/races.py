"""Closed form against SVI: the time from one start to within 0.1% of the best ELBO."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import voxelzoo as vz
from benchmarks.harness import Row

Problem = Callable[[], tuple[Any, Any]]
"""Gives a model and its data."""


def against_svi(name: str, problem: Problem, rates: Sequence[float], data: str | None = None) -> Row:
    """A row in which SVI gets the best of some learning rates, each run to its own convergence."""
    ours, theirs = partial(_time_to_best, problem, ()), partial(_time_to_best, problem, rates)
    return Row(f"Within 0.1% of the best ELBO: {name}", ours, "tuned SVI", theirs, data=data)


def _time_to_best(problem: Problem, rates: Sequence[float]) -> tuple[float, str]:
    model, data = problem()
    start = vz.fit(model, data, restarts=1, max_iter=0)
    vz.fit(model, data, "svi" if rates else "closed-form", start=start, max_iter=2)  # imports do not count
    best = vz.fit(model, data, start=start)
    scale, of = abs(best.elbo), "the ELBO"
    if best.elbo - start.elbo < 2e-3 * scale:  # the constants of long time series would make it no race
        scale, of = best.elbo - start.elbo, "the start's gap"
    traces = {
        f", rate {rate}": vz.fit(model, data, "svi", start=start, learning_rate=rate, max_iter=20_000).trace
        for rate in rates
    }
    finishes = []
    for name, trace in (traces or {"": best.trace}).items():
        short = (best.elbo - trace["elbo"]) / scale
        last = trace[short <= 1e-3].iloc[0] if short.min() <= 1e-3 else trace.iloc[-1]
        ending = "" if short.min() <= 1e-3 else f", still short by {short.min():.2%} of {of}"
        finishes.append(
            (max(short.min(), 1e-3), last["seconds"], f"{last['iteration']:.0f} passes{name}{ending}")
        )
    return min(finishes)[1:]
