"""A fit in words: its methods paragraph, and what to be warned of."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from voxelzoo import models
from voxelzoo.files.names import number_of
from voxelzoo.models.records import built_in
from voxelzoo.parcellation.replication import in_words
from voxelzoo.results import Fit

_FRAMEWORK = "Diedrichsen lab. Generative framework. Documentation of HierarchBayesParcel."
_MS_HBM = (
    "Kong R, Li J, Orban C, et al. (2019). Spatial topography of individual-specific cortical networks "
    "predicts human cognition, personality, and emotion. Cerebral Cortex 29, 2533-2551."
)


def describe(fit: Fit) -> tuple[str, list[str]]:
    """The paragraph, and the works that it cites."""
    model, layout = fit.model, fit.layout
    sentences = [
        f"The {layout.spaces[0].n_locations:,} locations of {number_of(len(layout.subjects), 'subject')} "
        f"were divided into {model.n_parcels} parcels with a hierarchical Bayesian model (Diedrichsen lab).",
        f"Each subject's labels had a prior with {_prior(model.base)}.",
    ]
    if not model.normalised:
        sentences.append(_coupling(fit))
    datasets: Any = getattr(layout, "datasets", [])
    for (name, conditions), emission, design in zip(datasets, model.emissions, fit.data.designs, strict=True):  # type: ignore[attr-defined]
        subject = f"Data set {name}, with weight {design.weight:g}," if len(datasets) > 1 else "The data"
        held = ", with parameters fixed beforehand" if emission.frozen else ""
        sentences.append(
            f"{subject} had {number_of(len(conditions), 'condition')} in "
            f"{number_of(design.n_partitions, 'partition')}, and was modelled as {_words(emission)}{held}."
        )
    sentences += _choice(fit)
    sentences.append("Missing data was left out for that subject and location.")
    paragraph = " ".join(sentences)
    return paragraph, [_FRAMEWORK, *[_MS_HBM] * ("Kong et al." in paragraph)]


def twins(fit: Fit) -> Iterator[str]:
    """Parcels that cannot be told apart."""
    profile = fit.model.emissions[0].parameters().get("profile")
    if profile is None or len(fit.model.emissions) > 1 or fit.model.base.frozen or fit.model.base.copies > 1:
        return
    values = profile.detach().cpu().numpy()
    values = values / max(values.std(), 1e-300)
    twins = [k + 1 for k in range(1, len(values)) if np.abs(values[:k] - values[k]).max(1).min() < 1e-3]
    if twins:
        yield f"Parcels {', '.join(map(str, twins))} have the same profile as another. Try fewer parcels."


def _prior(base: models.Independent) -> str:
    if getattr(base, "shared", False):
        return "label probabilities shared by all locations"
    return models.Independent.words if type(base) is models.Pooled and base.smoothing == 0 else _words(base)


def _coupling(fit: Fit) -> str:
    arrangement = fit.model.arrangement
    text = f"After a first fit without coupling, locations were coupled by {_words(arrangement)}"
    if "coupling" in arrangement.parameters():
        theta = arrangement.coupling
        values = f"{theta.mean():.3g} on average" if len(theta) > 4 else ", ".join(f"{t:.3g}" for t in theta)
        text += f" on {len(arrangement.graph.ends):,} edges, with θ = {values}"
    if arrangement.frozen or getattr(arrangement, "theta", None) is not None:
        return f"{text}, which was fixed."
    if not (arrangement.learn_base or arrangement.learn_emission):
        text += ", keeping the first fit's label probabilities and emission"
    persistent = fit.method != "closed-form" or fit.options.get("negative") == "persistent"
    text += f". The coupling was learned by {'persistent ' * persistent}contrastive divergence."
    caveat = (
        " Since the atlas was learned too, it is a strength of smoothing, and estimates no true coupling."
    )
    return text + caveat * fit.model.base.learns_places


def _choice(fit: Fit) -> Iterator[str]:
    """The weights and smoothing, and what was chosen from the data."""
    model, found = fit.model, fit.diagnostics.get("replication")
    if smoothing := model.base.contents().get("smoothing"):
        yield f"The pooling took {number_of(smoothing, 'step')} of averaging over neighbours."
    steps = model.arrangement.smoothing if isinstance(model.arrangement, models.Potts) else 0
    if steps and not model.base_is_fixed:
        took = number_of(steps, "step")
        yield f"The first fit's label probabilities took {took} of averaging over neighbours."
    if any(own.power != 1 for own in model.emissions):
        weights = ", ".join(f"{own.power:g}" for own in model.emissions)
        yield f"The log likelihood was multiplied by {weights}."
    if choice := model.choice:
        sizes = ", ".join(str(own["n_parcels"]) for own in choice["candidates"])
        pooling = "the pooling" if smoothing else "not to pool over neighbours"
        open_settings = {
            f"the number of parcels (from {sizes})": len(choice["candidates"]) > 1,
            "the emission": "emissions" in choice,
            "the likelihood's weight": choice["weighted"],
            pooling: len({own["smoothing"] for own in choice["pilots"]}) > 1,
        }
        if chosen := ", ".join(name for name, was_open in open_settings.items() if was_open):
            yield f"Pilot fits chose these by predicting held-out {choice['held_out']}: {chosen}."
    if found:
        yield in_words(found)


def _words(part: models.Part) -> str:
    kind = type(part)
    return vars(kind).get("words") or ("the " if built_in(kind) else "the user's own ") + kind.__name__
