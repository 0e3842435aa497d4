"""Making a guide for any model: the user's sites first, then the hand-written ones, then automatic ones."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from inspect import isclass
from typing import Any

import torch
from pyro import poutine
from pyro.distributions import Categorical
from torch import Tensor
from torch.distributions import Independent

from voxelzoo.guides import Guide
from voxelzoo.guides.completion import Completion, DiscreteSite, Exposed
from voxelzoo.models.checks import InputError, NumericalError
from voxelzoo.models.program import Model, Program
from voxelzoo.models.sites import Site, is_discrete, latent, sites_of
from voxelzoo.models.store import Store
from voxelzoo.models.study import Study

_DRAWS_OF_SITES = 6000
"""Posterior moments come from about this many draws of single sites, and from at least 200 of each."""

_MATCHING_STEPS = 120


def name_of(given: Any) -> str:
    """The name of a guide, optimiser or loss, or of the function that makes it."""
    while isinstance(given, partial):
        given = given.func
    named = given if hasattr(given, "__qualname__") else type(given)
    return f"{named.__module__}.{named.__name__}"


@contextmanager
def explaining(what: str) -> Iterator[None]:
    """A block that runs a user's program, whose failure then counts as bad input."""
    try:
        yield
    except (InputError, NumericalError):
        raise
    except (ValueError, RuntimeError, TypeError, LookupError, AttributeError, AssertionError) as error:
        raise InputError(f"{what} failed. {type(error).__name__}: {error}") from error


@torch.no_grad()
def completed(
    model: Model, guide: Guide, study: Study, given: Any = None, run: Callable | None = None
) -> Guide:
    """A guide with a factor for every latent site of the model, and no other.

    Args:
        model: The model.
        guide: The hand-written guide. It keeps a completion that it has, unless another guide is given.
        study: The data.
        given: The user's guide, or a function that takes the model and gives one.
        run: The model inside handlers, if those change its sites.
    """
    earlier, given = guide.completion, given() if isclass(given) and issubclass(given, Program) else given
    if given is not None and not callable(given):
        raise InputError(
            f"guide must be a guide, or a function that makes one from the model; got {given!r}."
        )
    with explaining(f"Running {type(model).__name__}"):
        by_hand = latent(sites_of(guide.replace(completion=None), study))
        wanted = latent(sites_of(run or model, study))
    usable = {
        name for name in by_hand.keys() & wanted.keys() if _shape(by_hand[name]) == _shape(wanted[name])
    }
    start = {name: _typical(by_hand[name]) for name in usable}
    offered = [name for name, site in wanted.items() if not is_discrete(site)] or list(wanted)
    with explaining("Making the guide"):
        make, record = _maker(given, Exposed(model, offered, start))
    if earlier is not None and (given is None or _same(earlier.given, record)):
        earlier.bind(model, make)
        return guide

    completion = Completion(record, offered)
    completion.bind(model, make, start)
    guide = guide.replace(completion=completion, stored=Store())
    with explaining("Running the guide"):
        covered = latent(sites_of(guide.only_completion, study))
    for name in covered.keys() - wanted.keys():
        raise InputError(f"The guide has the site {name!r}, but the model has {', '.join(wanted) or 'none'}.")
    lacking = [site for name, site in wanted.items() if name not in covered and name not in usable]
    guide.completion = completion.replace(
        covered=list(covered),
        continuous=[site["name"] for site in lacking if not is_discrete(site)],
        discrete=[DiscreteSite.like(site) for site in lacking if is_discrete(site)],
        hidden=[name for name in by_hand if name in covered or name not in usable],
        alone=not any(is_discrete(wanted[name]) for name in (*usable, *covered)),
    )
    return guide


def summarised(guide: Guide, study: Study) -> Guide:
    """The guide with the moments of its completion's sites, and with hidden factors that match those."""
    if (completion := guide.completion) is None:
        return guide
    n_sites = len(completion.covered) + len(completion.continuous) + len(completion.discrete)
    n_draws = max(200, min(_DRAWS_OF_SITES // n_sites, 2000)) if n_sites else 0
    moments = _moments(guide.only_completion, study, n_draws)
    targets = {name: moments[name] for name in completion.hidden if name in moments}
    by_hand = _matched(guide.replace(completion=None).clone(), study, targets) if targets else guide
    return by_hand.replace(completion=completion.replace(moments=moments), stored=guide.stored)


def _maker(given: Any, model: Exposed) -> tuple[Callable | None, Program | str | None]:
    """The function from a model to the user's guide, and what a saved fit keeps of that guide."""
    if given is None or isinstance(given, Program):
        return None, given and given.clone()
    made = _made_by(given, model)
    if isinstance(made, Program):
        return None, made.clone()
    # Only a bare class can be made again from its name.
    name = name_of(given) if isclass(given) else name_of(given).replace(".", ":")
    return given if made is not None else partial(_itself, given), name


def _made_by(given: Callable, model: Exposed) -> Callable | None:
    """The guide that `given` makes, or None if it is one itself. Both kinds take one argument."""
    if isinstance(given, torch.nn.Module):
        return None
    if isclass(given.func if isinstance(given, partial) else given):
        return given(model)
    try:
        with poutine.block():
            made = given(model)
    except (AttributeError, TypeError, InputError):  # it took the model for a study
        return None
    return made if callable(made) else None


def _itself(guide: Callable, model: Exposed) -> Callable:
    return guide


def _same(earlier: Program | str | None, now: Program | str | None) -> bool:
    return earlier == now if isinstance(now, str) else type(earlier) is type(now)


def _shape(site: Site) -> torch.Size:
    return site["value"].shape


def _typical(site: Site) -> Tensor:
    return site["value"] if is_discrete(site) else site["fn"].mean.expand(_shape(site)).detach().clone()


@torch.no_grad()
def _moments(guide: Callable, study: Study, n_draws: int) -> dict[str, dict[str, Tensor]]:
    """Welford's running means and variances. Categorical sites give their probabilities instead."""
    means, squares = dict[str, Tensor](), dict[str, Tensor]()
    categorical = set[str]()
    for count in range(1, n_draws + 1):
        for name, site in latent(sites_of(guide, study)).items():
            factor = site["fn"]
            while isinstance(factor, Independent):
                factor = factor.base_dist
            if isinstance(factor, Categorical):
                categorical.add(name)
            value = (factor.probs if name in categorical else site["value"]).double()
            change = value - means.get(name, 0)
            means[name] = means.get(name, 0) + change / count
            squares[name] = squares.get(name, 0) + change * (value - means[name])
    return {
        name: {"probability": mean.float()}
        if name in categorical
        else {"mean": mean, "sd": (squares[name] / (n_draws - 1)).sqrt()}
        for name, mean in means.items()
    }


def _matched(guide: Guide, study: Study, targets: dict[str, dict[str, Tensor]]) -> Guide:
    """The hand-written guide, moved to have the moments of another, so that its family can report them."""
    guide(study)
    optimiser = torch.optim.Rprop([slot.leaf for _, slot in guide.slots() if slot.leaf is not None], lr=0.05)
    for _ in range(_MATCHING_STEPS):
        optimiser.zero_grad()
        sites = sites_of(guide, study)
        torch.stack([_distance(sites[name]["fn"], own) for name, own in targets.items()]).sum().backward()
        optimiser.step()
    return guide.clone()


def _distance(factor: Any, target: dict[str, Tensor]) -> Tensor:
    if "probability" in target:
        wanted = target["probability"][..., : factor.logits.shape[-1]].clamp(min=1e-12)
        return (wanted * (wanted.log() - factor.logits.clamp(min=-80))).sum().double()
    mean, sd = target["mean"], target["sd"]
    if isinstance(factor, Categorical):
        return -factor.log_prob(mean.round().long()).clamp(min=-80).sum().double()
    if factor.support.is_discrete:
        return (factor.mean - mean).square().sum()
    sd = sd.clamp(min=1e-4 * float(mean.abs().mean()) + 1e-12)
    return (((factor.mean - mean) / sd).square() + (factor.variance / sd**2).log().square()).sum()
