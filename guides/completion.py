"""What a guide has besides its hand-written factors: a user's own guide, and automatic factors."""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import field
from itertools import groupby
from typing import Any

import pyro
import torch
from pyro import distributions, poutine
from pyro.distributions import constraints
from pyro.infer import autoguide
from pyro.poutine.markov_messenger import MarkovMessenger
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from voxelzoo.models.checks import InputError
from voxelzoo.models.parameters import elementary, in_program_dtype, within
from voxelzoo.models.parts import Part
from voxelzoo.models.program import Model, Program
from voxelzoo.models.records import Record
from voxelzoo.models.sites import Site, stem_and_subject
from voxelzoo.models.study import Study


class DiscreteSite(Record):
    """An automatic factor for a discrete site. Each of its values is independent of the others.

    Attributes:
        distribution: "Categorical", "OneHotCategorical" or "Bernoulli".
        start: The first probabilities.
        plates: The name, size and dim of each plate around the site.
    """

    name: str
    distribution: str
    start: Tensor
    event_dim: int
    plates: list[tuple[str, int, int]]

    @classmethod
    def like(cls, site: Site) -> "DiscreteSite":
        """The factor for a model's site. It starts at the prior, or evenly if that has no probabilities."""
        prior, support = site["fn"], elementary(site["fn"].support)
        while not hasattr(prior, "probs") and hasattr(prior, "base_dist"):
            prior = prior.base_dist
        shape = site["value"].shape
        if support is constraints.boolean:
            kind = "Bernoulli"
        elif isinstance(prior, distributions.OneHotCategorical):
            kind = "OneHotCategorical"
        elif isinstance(prior, distributions.Categorical):
            kind, shape = "Categorical", (*shape, prior.probs.shape[-1])
        else:
            raise InputError(
                f"There is no automatic guide for the site {site['name']!r}, a {type(prior).__name__}. "
                "Give a guide for it, with guide=."
            )
        start = getattr(prior, "probs", torch.tensor(0.5)).detach().clamp(0.01, 0.99).expand(shape)
        start = start.clone() if kind == "Bernoulli" else start / start.sum(-1, keepdim=True)
        plates = [(own.name, own.size, own.dim) for own in site["cond_indep_stack"] if own.vectorized]
        return cls(site["name"], kind, start, site["fn"].event_dim - (kind == "OneHotCategorical"), plates)

    def sample(self) -> None:
        """The Pyro site."""
        constraint = constraints.unit_interval if self.distribution == "Bernoulli" else constraints.simplex
        probability = pyro.param(f"{self.name}_probability", self.start, constraint)
        factor = getattr(distributions, self.distribution)(probability)
        with ExitStack() as stack:
            for name, size, dim in self.plates:
                stack.enter_context(pyro.plate(name, size, dim=dim))
            pyro.sample(self.name, factor.to_event(self.event_dim))


class Exposed:
    """A model as an autoguide is to see it: with only some `sites`, which first take the values `start`."""

    def __init__(self, model: Model, sites: Collection[str], start: Mapping[str, Tensor]) -> None:
        self._model, self._sites, self._start = model, sites, start

    def __call__(self, study: Study) -> Any:
        start, self._start = self._start, {}
        with poutine.block(hide_fn=lambda msg: msg["name"] not in self._sites), _Begin(start):
            return self._model(study)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._model, name)


class Completion(Part):
    """The factors of the sites that a hand-written guide lacks, or that a user's guide takes over.

    Attributes:
        given: The user's guide if it is a `Guide`, and otherwise its name. Code is never saved.
        offered: The sites that a function which makes a guide gets to see.
        covered: The sites of the user's guide.
        continuous: The sites that get independent normal factors, from Pyro's `AutoNormal`.
        discrete: The other automatic factors.
        hidden: The sites of the hand-written guide that are covered, or that the model lacks.
        alone: Whether the automatic discrete factors are the guide's only discrete ones.
        factors: The model's `pyro.factor` sites that are not its family's own.
        moments: For each site here, its "mean" and "sd", or its "probability", once it is fitted.
    """

    given: Program | str | None = None
    offered: list[str] = field(default_factory=list)
    covered: list[str] = field(default_factory=list)
    continuous: list[str] = field(default_factory=list)
    discrete: list[DiscreteSite] = field(default_factory=list)
    hidden: list[str] = field(default_factory=list)
    alone: bool = True
    factors: list[str] = field(default_factory=list)
    moments: dict[str, dict[str, Tensor]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._built: dict[str, Callable] = {}

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_built": {}}

    def bind(self, model: Model, make: Callable | None = None, start: Mapping | None = None) -> None:
        """Say which model this completes, how the user's guide is made from it, and where sites start."""
        self._model, self._start = model, start or {}
        self._make = make or getattr(self, "_make", None)

    @contextmanager
    def around(self, study: Study) -> Iterator[None]:
        """A block for the hand-written guide, which this then completes."""
        with _SharePlates():
            with _Hide(self.hidden):
                yield
            self._sample(study)

    def sample(self, study: Study) -> None:
        """The Pyro sites, without those of the hand-written guide."""
        with _SharePlates():
            self._sample(study)

    def _sample(self, study: Study) -> None:
        if self.given is not None:
            self._users_guide()(study)
        if self.continuous:
            if "automatic" not in self._built:
                exposed = Exposed(self._model, self.continuous, self._start)
                self._built["automatic"] = _Automatic(exposed, init_loc_fn=autoguide.init_to_median)
            self._built["automatic"](study)
        for subject, sites in groupby(self.discrete, lambda site: stem_and_subject(site.name)[1]):
            # Subjects can reuse enumeration dimensions only if all of a subject's sites are in one block.
            with MarkovMessenger(history=0) if self.alone and subject is not None else nullcontext():
                for site in sites:
                    site.sample()

    def _users_guide(self) -> Callable:
        if isinstance(self.given, Program):
            return self.given
        if "given" not in self._built:
            module, _, name = str(self.given).rpartition(".")
            make = self._make or (getattr(autoguide, name, None) if module.startswith("pyro.") else None)
            if make is None:
                raise InputError(
                    f"A saved fit holds the values of its guide {self.given}, but not its code. Add that "
                    "with vz.fit(fit.model, data, guide=..., start=fit, max_iter=0)."
                )
            self._built["given"] = make(Exposed(self._model, self.offered, self._start))
        return self._built["given"]


class AtMoments(Messenger):
    """Conditions sites on their fitted `Completion.moments`: the mean, or if discrete the likeliest value."""

    def __init__(self, moments: Mapping[str, Mapping[str, Tensor]]) -> None:
        super().__init__()
        self.moments = moments

    def _pyro_sample(self, msg: dict) -> None:
        if (own := self.moments.get(msg["name"])) is None:
            return
        if "mean" in own:
            msg["value"] = within(msg["fn"].support, in_program_dtype(own["mean"]))
        else:
            msg["value"] = own["probability"].argmax(-1)
        msg["is_observed"] = True


class _Automatic(autoguide.AutoNormal):
    """Under another name, so that its parameters differ from those of a user's `AutoNormal`."""


class _Hide(Messenger):
    """Hides sample sites, also from the `markov` scopes in which enumeration looks its neighbours up."""

    def __init__(self, names: Collection[str]) -> None:
        super().__init__()
        self.names = set(names)

    def _pyro_sample(self, msg: dict) -> None:
        msg["stop"] = msg["stop"] or msg["name"] in self.names
        scope = msg["infer"].get("_markov_scope", {})
        for name in self.names & scope.keys():
            del scope[name]


class _Begin(Messenger):
    def __init__(self, values: Mapping[str, Tensor]) -> None:
        super().__init__()
        self.values = values

    def _pyro_sample(self, msg: dict) -> None:
        if msg["name"] in self.values and not msg["is_observed"]:
            msg["value"], msg["done"] = self.values[msg["name"]], True


class _SharePlates(Messenger):
    """Lets several guides declare the same plate."""

    def __init__(self) -> None:
        super().__init__()
        self.indices: dict[str, Tensor] = {}

    def _pyro_sample(self, msg: dict) -> None:
        if site_is_subsample(msg) and msg["name"] in self.indices:
            msg["value"], msg["stop"] = self.indices[msg["name"]], True

    def _pyro_post_sample(self, msg: dict) -> None:
        if site_is_subsample(msg):
            self.indices[msg["name"]] = msg["value"]
