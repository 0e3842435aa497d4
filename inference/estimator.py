"""Pyro's ELBO for a model and guide, with their discrete sites handled.

Categorical sites are enumerated in the guide, which gives the mean-field bound that coordinate ascent
climbs. A factor that couples them across locations is replaced by its expectation. Binary activations
need nothing here: their draws carry a gradient.
"""

import math
import warnings
from collections.abc import Callable
from statistics import fmean, stdev
from typing import Any, NamedTuple

import torch
from pyro import poutine
from pyro.distributions import Bernoulli, Categorical, Distribution, OneHotCategorical
from pyro.infer import Trace_ELBO, TraceEnum_ELBO
from pyro.poutine.messenger import Messenger
from torch import Tensor
from torch.nn.functional import one_hot

from voxelzoo.models.program import Program
from voxelzoo.models.sites import Site, log_density, sites_of
from voxelzoo.models.study import Study


class Objective(NamedTuple):
    """The model, guide and loss to hand to `pyro.infer.SVI`."""

    model: Callable
    guide: Callable
    loss: Any

    def estimate(self, study: Study, most_draws: int) -> tuple[float, float]:
        """The ELBO and its standard error. It draws until that is a twentieth of a nat, if it may."""
        draws, error = list[float](), math.inf
        while len(draws) < most_draws and (len(draws) < 10 or error > 0.05):
            with torch.no_grad():
                draws.append(-self.loss.loss(self.model, self.guide, study))
            if not math.isfinite(draws[-1]):
                return draws[-1], math.inf
            error = stdev(draws) / math.sqrt(len(draws)) if draws[1:] else math.inf
        return fmean(draws), error


class _Enumerate(Messenger):
    """Marks a guide's categorical sites for enumeration, and notes their probabilities."""

    def __init__(self, responsibilities: dict[str, Tensor]) -> None:
        super().__init__()
        self.responsibilities = responsibilities

    def _pyro_sample(self, msg: dict) -> None:
        if _enumerable(msg["fn"]):
            msg["infer"].update(enumerate="parallel", expand=False)
            self.responsibilities[msg["name"]] = msg["fn"].probs


class _ExpectCoupling(Messenger):
    """Replaces a model's coupling factors by their expectations under the guide that has just run."""

    def __init__(self, responsibilities: dict[str, Tensor]) -> None:
        super().__init__()
        self.responsibilities = responsibilities

    def _pyro_coupling(self, msg: dict) -> None:
        site, prior, *_ = msg["args"]
        if site in self.responsibilities and msg["value"] is None:
            msg["value"] = prior.expected_coupling(self.responsibilities.pop(site))


class _Pin(Messenger):
    """Makes a guide repeat a draw. Sites that can be enumerated get all of their mass on it."""

    def __init__(self, drawn: dict[str, Site]) -> None:
        super().__init__()
        self.drawn = drawn

    def _pyro_sample(self, msg: dict) -> None:
        if (site := self.drawn.get(msg["name"])) is None:
            return
        factor, value = site["fn"], site["value"]
        if isinstance(factor, Categorical):
            msg["fn"] = Categorical(logits=one_hot(value, factor.probs.shape[-1]).to(factor.probs).log())
        elif _enumerable(factor):
            logits = 200 * value - 100
            msg["fn"] = (Bernoulli if isinstance(factor, Bernoulli) else OneHotCategorical)(logits=logits)
        else:
            msg["value"] = value


class _CheckedELBO(TraceEnum_ELBO):
    """For programs whose enumeration is known to be right, so Pyro's guesses from their order are moot."""

    def _get_trace(self, *arguments: Any) -> Any:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "at (model|guide) site .* possibly invalid dependency")
            return super()._get_trace(*arguments)


def enumerated(model: Callable, guide: Callable, particles: int = 1, loss: Any = None) -> Objective:
    """The objective with the guide's discrete sites enumerated. `loss` is a `TraceEnum_ELBO`, if given."""
    responsibilities: dict[str, Tensor] = {}
    loss = loss or _CheckedELBO(
        num_particles=particles,
        vectorize_particles=True,
        max_plate_nesting=1,
        strict_enumeration_warning=False,
    )
    return Objective(_ExpectCoupling(responsibilities)(model), _Enumerate(responsibilities)(guide), loss)


class Structure(NamedTuple):
    """What one run shows of programs that the library knows nothing about.

    Attributes:
        nesting: The depth of their plates.
        discrete: Whether the guide has sites that could be enumerated.
        separable: Whether enumerating them gives the right answer.
    """

    nesting: int
    discrete: bool
    separable: bool

    @classmethod
    @torch.no_grad()
    def of(cls, model: Callable, guide: Callable, study: Study) -> "Structure":
        """Pyro enumerates labels that affect their neighbours without complaint, and wrongly. So this
        enumerates a guide that is certain of one draw, and checks the result against that draw's density.
        """
        trace = poutine.trace(guide).get_trace(study)
        drawn = sites_of(poutine.replay(guide, trace), study)
        scored = sites_of(poutine.replay(model, trace), study)
        plates = (plate for site in (*drawn.values(), *scored.values()) for plate in site["cond_indep_stack"])
        nesting = max((-plate.dim for plate in plates if plate.vectorized), default=0)
        if not any(_enumerable(site["fn"]) for site in drawn.values()):
            return cls(nesting, discrete=False, separable=False)
        terms = [log_density(site).double() for site in scored.values()]
        terms += [-log_density(site).double() for site in drawn.values() if not _enumerable(site["fn"])]
        hopeful = cls(nesting, discrete=True, separable=True)
        pinned = hopeful.objective(model, _Pin(drawn)(guide))
        try:
            error = pinned.loss.loss(pinned.model, pinned.guide, study) + sum(
                float(own.sum()) for own in terms
            )
        except (ValueError, RuntimeError, IndexError, AssertionError):
            error = math.inf
        return hopeful._replace(
            separable=abs(error) < 1e-3 + 1e-5 * sum(float(own.abs().sum()) for own in terms)
        )

    def objective(self, model: Callable, guide: Callable, particles: int = 1) -> Objective:
        """The ELBO. Particles take turns, since the programs may not broadcast over them."""
        if not self.separable:
            return Objective(
                model, guide, Trace_ELBO(particles, self.nesting, strict_enumeration_warning=False)
            )
        return enumerated(model, guide, loss=_CheckedELBO(particles, self.nesting))


def all_finite(*programs: Program) -> bool:
    """Whether every parameter of the programs is finite."""
    return all(torch.isfinite(slot.current()).all() for program in programs for _, slot in program.slots())


def _enumerable(factor: Distribution) -> bool:
    return isinstance(factor, Categorical | Bernoulli | OneHotCategorical) and not factor.has_rsample
