"""Choosing and building the engine of a fit."""

from inspect import getfullargspec
from typing import Any

import torch

from voxelzoo.fitting.family import family_of
from voxelzoo.inference import loop
from voxelzoo.inference.closed_form import ClosedForm
from voxelzoo.inference.completing import explaining, name_of
from voxelzoo.inference.engine import Engine, Settings
from voxelzoo.inference.randomness import isolated
from voxelzoo.inference.subjects import default_device, workers
from voxelzoo.inference.svi import Lender
from voxelzoo.models import Model
from voxelzoo.models.checks import InputError
from voxelzoo.models.records import built_in
from voxelzoo.models.sites import latent, sites_of, stem_and_subject
from voxelzoo.models.store import Store
from voxelzoo.models.study import Study

CLOSED_FORM = "closed-form"

_PYRO_OPTIONS = ("guide", "optim", "loss")


def obstacle(model: Model, study: Study) -> str | None:
    """Why the family's closed-form engine would not fit the model as it is declared. None if it would."""
    if (kind := family_of(model).engine(model)) is None:
        return f"{type(model).__name__}.forward defines a new model, which has no closed-form updates."
    if changes := kind.obstacles(model):
        return f"The closed-form updates were not derived for {', '.join(dict.fromkeys(changes))}."
    own = dict.fromkeys(type(part).__name__ for _, part in model.parts() if not built_in(type(part)))
    if own and (sites := _unknown_sites(kind, model, study)):
        return f"The closed-form updates do not know these sites of {' or '.join(own)}: {', '.join(sites)}."
    return None


def chosen_method(asked: str | None, reason: str | None, options: dict[str, Any]) -> str:
    """The method to use, given the `obstacle`."""
    if asked == CLOSED_FORM and reason:
        raise InputError(f'{reason} Leave the method out, or use "svi".')
    return asked or ("svi" if reason or options.keys() & _PYRO_OPTIONS else CLOSED_FORM)


def build(
    model: Model, study: Study, method: str, applies: bool, options: dict[str, Any], device: str
) -> Engine:
    """The method's engine. Each option goes to the constructor that names it."""
    family = family_of(model)
    exact, outer = family.engine(model), family.methods.get(method)
    simpler = model if applies or exact is None else exact.stand_in(model)
    exact = exact and family.engine(simpler)
    known = [_options_of(kind) if kind else [] for kind in (exact, outer)]
    for name in options.keys() - {*known[0], *known[1]}:
        offer = ", ".join(known[0] + known[1]) or "none"
        raise InputError(f"method={method!r} has no option {name!r} for this model. Its options: {offer}.")
    inner_options, outer_options = ({n: options[n] for n in names if n in options} for names in known)
    with default_device(device):
        study = study.on(device)
        engine = exact(simpler.on(device), study, **inner_options) if exact else None
        if outer is not None:
            lender = None if engine is None else Lender(engine, applies)
            return outer(model.on(device), study, lender, **outer_options)
    assert engine is not None
    return engine


def closed_form_options(model: Model, options: dict[str, Any]) -> dict[str, Any]:
    """Those of the options that go to the closed-form engine, which makes the start of every method."""
    kind = family_of(model).engine(model)
    return {name: options[name] for name in (_options_of(kind) if kind else []) if name in options}


def described(options: dict[str, Any]) -> dict[str, Any]:
    """The options as a saved fit keeps them, with words in place of Pyro's objects."""

    def words(value: Any) -> str:
        made = getattr(value, "pt_optim_constructor", value)
        settings = getattr(value, "pt_optim_args", None) or getattr(value, "num_particles", None)
        name = name_of(made).rpartition(".")[2]
        return f"{name}({settings})" if isinstance(settings, dict | int) else name

    return {name: words(value) if name in _PYRO_OPTIONS else value for name, value in options.items()}


def _options_of(kind: type) -> list[str]:
    """The keyword-only arguments of a constructor, and of those that it passes its other keywords to."""
    names: list[str] = []
    for base in (base for base in kind.__mro__ if "__init__" in vars(base)):
        names += (spec := getfullargspec(vars(base)["__init__"])).kwonlyargs
        if spec.varkw is None:
            break
    return list(dict.fromkeys(names))


def _unknown_sites(kind: type[ClosedForm], model: Model, study: Study) -> list[str]:
    """Sites that a trace shows, and that the engine's guide and score lack. It takes a start to run one."""
    with isolated(0), explaining(f"Running {model!r}"):
        outcome = loop.run(kind(model, study), Settings(restarts=1, max_iter=0, tol=0))
        some = slice(1 if workers().remote else None)
        study = study.replace(subjects=study.subjects[some], blanks=study.blanks[some])
        started = outcome.model.replace(stored=(store := Store()))
        with torch.no_grad():
            guided = sites_of(outcome.guide.replace(subjects=outcome.guide.subjects[some]), study)
            sites = sites_of(started, study)
    unguided = latent(sites).keys() - guided.keys()
    unknown = [n for n, site in sites.items() if n in unguided or (site["is_observed"] and not kind.knows(n))]
    return list(dict.fromkeys(stem_and_subject(name)[0] for name in [*unknown, *store.values()]))
