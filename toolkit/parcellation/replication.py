"""Whether a fit's labels replicate, and how well they predict maps that it has not seen."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from voxelzoo.data import Fusion, Maps
from voxelzoo.inference.parcellation.held_out import (
    BLOCKS,
    best_information,
    evenly,
    halves,
    log_likelihoods,
    probed,
    reduced,
    standard_error,
)
from voxelzoo.inference.parcellation.phases import MEAN_FIELD_SWEEPS
from voxelzoo.models import Parcellation
from voxelzoo.models.lazy import chosen
from voxelzoo.models.parcellation.data import MapStudy
from voxelzoo.parcellation.prepare import prepare
from voxelzoo.results import Fit

_MOST_SUBJECTS, _MOST_SCORED = 6, 30
_LARGE_GAP = 0.05
_LITTLE = 0.1
"""Profiles are fitted to both halves, so even pure noise agrees by nearly this much beyond chance."""
_NEGLIGIBLE = 0.005
"""In nats per location."""


def diagnose(fit: Fit) -> dict[str, Any]:
    """The `replication` between halves of the partitions, and the `choice` of what was left to the data."""
    found = replication(fit)
    unknown = (
        "The labels' probabilities are unchecked: that takes two partitions, and a closed-form likelihood."
    )
    contents = {"sentences": [in_words(found) if found else unknown], "replication": found}
    return {name: own for name, own in (contents | {"choice": fit.model.choice}).items() if own}


def in_words(found: dict[str, float]) -> str:
    """The `replication` as a sentence."""
    return (
        f"The labels had a mean probability of {found['stated']:.2f}. Those from half of the partitions had "
        f"{found['confidence']:.2f}, and {found['agreement']:.0%} of them were the same in the other half."
    )


def replication(fit: Fit) -> dict[str, float] | None:
    """Labels from the odd partitions against those from the even ones, in a sample of subjects and locations.

    The subject is taken out of the atlas first, or the atlas would tell each half of the other. `stated` is
    the mean probability of the fit's own labels, and `beyond_chance` is the agreement gained with no atlas.

    `confidence` is the mean probability that one half gives its labels, and `agreement` the share that the
    other half gives too. Two uncertain labels differ more often than either is wrong. So the test of
    the confidence is `confirmed`, the mean probability of those labels once the other half is added: if
    probabilities mean what they say, more data is as likely to raise them as to lower them.
    """
    model, study = fit.model, fit.data
    assert isinstance(study, MapStudy)
    if fit.reason or model.n_parcels == 1 or halves(study) is None:
        return None
    repeated = torch.stack([has.sum(1) for has in study.measured]).amax(0).gt(1).nonzero().flatten().tolist()
    people = [repeated[j] for j in evenly(len(repeated), _MOST_SUBJECTS)]
    probes = study.probes if model.normalised else torch.arange(study.n_locations)
    some = probed(study.replace(subjects=chosen(study.subjects, people), probes=probes))
    sides = [log_likelihoods(model, own, reduced(model, own)) for own in halves(some) or ()]
    rows, alone = [], []
    for j, first, second in zip(people, *sides, strict=True):
        fitted, base = fit.guide.subjects[j].membership.T.float().cpu(), model.base
        base = base if model.base_is_fixed else base.without(fitted, len(study.subjects))
        prior, seen = base.atlas()[probes].T.float().log(), (first.amin(0) < 0) & (second.amin(0) < 0)
        *each, joint = (_membership(model, prior + own)[:, seen] for own in (first, second, first + second))
        (top, label), (other_top, other_label) = (own.max(0, keepdim=True) for own in each)
        confirmed = (joint.gather(0, label) + joint.gather(0, other_label)) / 2
        stated = fitted[:, probes][:, seen].amax(0, keepdim=True)
        alone.append(_beyond_chance(first[:, seen], second[:, seen]))
        rows.append(torch.cat([stated, (top + other_top) / 2, confirmed, label == other_label]))
    if not len(excess := torch.cat(alone)):
        return None
    names, means = ("stated", "confidence", "confirmed", "agreement"), torch.cat(rows, dim=1).mean(1).tolist()
    found = dict(zip(names, means, strict=True))
    return found | {"beyond_chance": float(excess.mean()), "beyond_chance_error": standard_error(excess)}


def _beyond_chance(first: Tensor, second: Tensor) -> Tensor:
    """How much more often two halves' likelihoods give the same label than if shuffled, in blocks."""
    if first.shape[1] < BLOCKS:
        return torch.zeros(0)
    label, other = (own.argmax(0) for own in (first, second))
    chance = (other.bincount(minlength=len(first)) / len(other))[label]
    return torch.stack([block.mean() for block in ((label == other).float() - chance).tensor_split(BLOCKS)])


def cautions(fit: Fit) -> Iterator[str]:
    """Labels that are surer than they replicate, or that predict nothing."""
    choice, found = fit.diagnostics.get("choice"), fit.diagnostics.get("replication")
    if choice and choice["information"] < max(_NEGLIGIBLE, 2 * choice["information_error"]):
        yield (
            f"The parcels do not predict held-out {choice['held_out']} beyond chance "
            f"({choice['information']:.3f} ± {choice['information_error']:.3f} nats per location), so they "
            "may be noise. Check the design and the mask, add data, or ask for fewer parcels."
        )
    elif found and found["confidence"] - found["confirmed"] > _LARGE_GAP:
        remedy = (
            "Give a lower likelihood_weight (--weight), fewer parcels, or less coupling."
            if any(own.power < 1 for own in fit.model.emissions) or (choice and choice["weighted"])
            else "Use Parcellation.recommended (leave out --plain), which weights the likelihood to suit."
        )
        yield f"The labels are surer than they replicate. {in_words(found)} {remedy}"
    elif found and not choice and found["beyond_chance"] < max(_LITTLE, 3 * found["beyond_chance_error"]):
        yield (
            "Without the atlas, labels from two halves of the partitions agree little more than by chance. "
            "The parcels may be noise. Parcellation.recommended (leave out --plain) tests that."
        )


def held_out_information(fit: Fit, train: Maps | Fusion, test: Maps | Fusion) -> float:
    """The nats per location that a fit's labels tell of the `test` maps. New subjects get the atlas."""
    model, study, layout, _ = prepare(fit.model, test, fit)
    assert isinstance(study, MapStudy)
    people = evenly(len(layout.subjects), _MOST_SCORED)
    known, beliefs = fit.layout.subjects, []
    for label in (layout.subjects[j] for j in people):
        own = fit.posterior["membership"].sel(subject=label) if label in known else fit.posterior["atlas"]
        beliefs.append(torch.tensor(own.to_numpy()[study.probes]).T.float())
    model, some = model.for_new(study), probed(study.replace(subjects=chosen(study.subjects, people)))
    if fit.reason is None:
        evidence = log_likelihoods(model, some, reduced(model, some))
    else:
        evidence = _closeness(fit, prepare(fit.model, train, fit).study, some, study.probes)
    return float(best_information(beliefs, evidence)[0].mean())


def _membership(model: Parcellation, own: Tensor) -> Tensor:
    arrangement: Any = model.arrangement
    return own.softmax(0) if model.normalised else arrangement.mean_field(own.T, MEAN_FIELD_SWEEPS)[0].T


def _closeness(fit: Fit, train: Any, test: MapStudy, probes: Tensor | None) -> list[Tensor]:
    """A user's program may score maps in any way. So stand in for it with distances to the parcels' means."""

    def estimates(study: MapStudy) -> Iterator[dict[int, Tensor]]:
        for subject in study.subjects:
            pieces: dict[int, Any] = study.pieces(subject)
            yield {
                d: fit.model.emissions[d].estimates(own, study.designs[d]).float()
                for d, own in pieces.items()
            }

    totals, counts = dict[int, Any](), dict[int, Any]()
    for j, each in enumerate(estimates(probed(train.replace(probes=probes)))):
        membership = torch.tensor(fit.posterior["membership"][j].to_numpy()[probes]).T.float()
        for d, own in each.items():
            totals[d] = totals.get(d, 0) + membership @ own.nan_to_num(0.0).T
            counts[d] = counts.get(d, 0) + membership @ own.isfinite().float().T
    evidence = []
    for each in estimates(test):
        means = {d: totals[d] / counts[d].clamp(min=1e-9) for d in each}
        distance = sum(
            (torch.cdist(means[d], own.T).square() / own[own.isfinite()].var()).nan_to_num(0.0)
            for d, own in each.items()
        )
        assert isinstance(distance, Tensor)
        evidence.append(distance.amin(0) - distance)
    return evidence
