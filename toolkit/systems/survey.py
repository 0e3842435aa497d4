"""The first pass over a subject, which chooses its locations and fits its priors."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from voxelzoo.models import FunctionalSystems
from voxelzoo.models.checks import InputError
from voxelzoo.systems.glm import GLM, fit_prior
from voxelzoo.systems.regression import Source


class Survey(NamedTuple):
    """What is kept of the first pass over a subject.

    Attributes:
        unusable: How many locations are missing or constant somewhere.
        deactivated: How many pass the F-test only through negative effects.
        occurs: Whether each condition does.
    """

    kept: np.ndarray
    unusable: int
    deactivated: int
    occurs: np.ndarray
    sessions: list[str]
    shape: tuple[int, ...]
    prior: Any = None
    hrf: Any = None
    treatment: Any = None


class FTest(NamedTuple):
    """How locations are chosen. A `signed` model takes those that are only ever deactivated too."""

    p_value: float
    signed: bool

    @classmethod
    def of(cls, model: FunctionalSystems) -> "FTest":
        """That of a model that has been completed for its data."""
        return cls(model.f_test or 1, model.responses.signed)


def survey_responses(source: Source, f_test: FTest, label: str, n_locations: int, item: Any) -> Survey | None:
    """Of one subject's runs or activation maps. There is none if no location is kept."""
    with about_subject(label):
        regressed = source.regress(item)
        glm, products = regressed.glm(), regressed.sessions.values()
        passes, kept = select(glm, f_test)
    if not kept.any():
        return None
    return Survey(
        kept=regressed.locations[kept],
        unusable=n_locations - len(regressed.locations),
        deactivated=int(passes.sum() - kept.sum()),
        occurs=glm.occurs,
        sessions=list(regressed.sessions),
        shape=(sum(own.n_times for own in products), len(glm.leak), int(kept.sum())),
        prior=fit_prior([GLM(own.at(kept), regressed.weights) for own in products], f_test.signed),
        hrf=regressed.hrf,
        treatment=regressed.treatment,
    )


def select(glm: GLM, f_test: FTest) -> tuple[np.ndarray, np.ndarray]:
    """The locations that pass the two-sided F-test, and those of them that are kept."""
    if not glm.occurs.any():
        raise InputError("no event falls within a run. Are the onsets in seconds, and is the TR right?")
    if not glm.rank:
        raise InputError("the baselines, drift terms and confounds explain all that the conditions could.")
    if f_test.p_value == 1:
        return (everywhere := np.ones(len(glm.explained), bool)), everywhere
    if glm.freedom < 1:
        raise InputError(
            f"the F-test needs more observations than the {glm.rank + len(glm.leak)} that conditions "
            "and nuisance terms take up. Use --f-test 1, which keeps every location."
        )
    passes, positive = glm.responsive(f_test.p_value)
    return passes, passes if f_test.signed else positive


def left_out_note(silent: Sequence[str], n_subjects: int, f_test: FTest) -> str:
    """What to say of the subjects in whom no location is kept. It is an error if that is all of them."""
    who = f"Subject{'s' * (len(silent) > 1)} {', '.join(silent)}"
    cause = f"no location passes the F-test at p = {f_test.p_value:g}"
    cause += "" if f_test.signed else " with a positive effect"
    remedy = "Check the events and the TR, or raise --f-test."
    if len(silent) == n_subjects:
        raise InputError(f"{who}: {cause}. {remedy}")
    return f"{who}: left out, since {cause}. {remedy}"


def survey_activations(binary: bool, label: str, matrix: np.ndarray, values: np.ndarray) -> Survey:
    """Of one subject's maps as they are, which may have to be binary, and their design matrix."""
    if binary and not is_binary(values):
        raise InputError(
            f"Subject {label}: observed activations must be 0 or 1. Use FixedDesign() otherwise."
        )
    kept = np.flatnonzero(np.isfinite(values).all(0))
    if not len(kept):
        raise InputError(f"Subject {label}: no location has a value for every condition.")
    return Survey(
        kept, values.shape[1] - len(kept), 0, np.asarray(matrix.any(0)), [], (len(values), len(kept))
    )


def is_binary(values: np.ndarray) -> bool:
    """Whether every value is 0, 1 or missing."""
    return bool(((values == 0) | (values == 1) | np.isnan(values)).all())


@contextmanager
def about_subject(label: str) -> Iterator[None]:
    """Name the subject in the block's input errors."""
    try:
        yield
    except InputError as error:
        raise InputError(f"Subject {label}: {error}") from error
