from types import SimpleNamespace

import pytest

from voxelzoo import NumericalError
from voxelzoo.inference import loop
from voxelzoo.inference.engine import Engine, Settings


class Scripted(Engine):
    """Each start's ELBO follows its own list, and then stays where that ends."""

    defaults = Settings(restarts=1, max_iter=50, tol=1e-3)

    def __init__(self, *scripts, trial=None, first=None):
        self.scripts, self.trial, self.first = scripts, trial, first

    def at(self, restart, position):
        script = self.scripts[restart]
        return SimpleNamespace(
            restart=restart, position=position, elbo=script[min(position, len(script) - 1)]
        )

    def start(self, restart):
        return self.at(restart, 0)

    def first_stage(self):
        return self.first

    def promote(self, state):
        return self.at(state.restart, 0)

    def adopt(self, model, guide):
        return self.at(model, 0)

    def step(self, state):
        return self.at(state.restart, state.position + 1)

    def converged(self, state, elbos, tol):
        return elbos[-1] - elbos[-2] < tol

    def finish(self, state):
        return state.restart, state.elbo


def run(engine, **settings):
    return loop.run(engine, engine.defaults.replace(restarts=len(engine.scripts), **settings))


def test_the_best_start_is_kept():
    outcome = run(Scripted([0, 1], [-5, 2, 3], [1, 2]))
    assert (outcome.kept, outcome.model, outcome.guide) == (1, 1, 3)
    assert outcome.attempts[1].elbos == [-5, 2, 3, 3]


def test_no_tolerance_runs_every_iteration():
    (attempt,) = run(Scripted([0, 1]), tol=0, max_iter=6).attempts
    assert len(attempt.elbos) == 7
    assert not attempt.converged


def test_only_the_leader_goes_on_after_the_trial():
    outcome = run(Scripted([0, 1, 2, 3], [0, 2, 4, 6], trial=1))
    assert [attempt.elbos for attempt in outcome.attempts] == [[0, 1], [0, 2, 4, 6, 6]]


@pytest.mark.parametrize("trial", [None, 1])
def test_a_start_that_fails_is_dropped(trial):
    outcome = run(Scripted([0, 1, 2], [0, 5, float("nan")], trial=trial))
    assert (outcome.kept, outcome.guide) == (0, 2)
    assert "nan" in outcome.attempts[1].failure


def test_it_is_an_error_if_every_start_fails():
    with pytest.raises(NumericalError, match="Every start failed"):
        run(Scripted([float("inf")], [0, float("nan")]))


def test_the_first_stage_takes_the_restarts():
    outcome = run(Scripted([10, 11], [20, 21], first=Scripted([0, 1], [0, 2])))
    assert [attempt.elbos for attempt in outcome.attempts] == [[20, 21, 21]]
