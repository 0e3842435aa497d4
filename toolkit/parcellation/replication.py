"""Whether a fit's labels replicate, and how well they predict maps that it has not seen."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from voxelzoo.data import Fusion, Maps
from voxelzoo.inference.parcellation.held_out import (
    best_information,
    evenly,
    halves,
    log_likelihoods,
    probed,
    reduced,
)
from voxelzoo.models import Parcellation
from voxelzoo.models.lazy import chosen
from voxelzoo.models.parcellation.data import MapStudy
from voxelzoo.parcellation.prepare import prepare
from voxelzoo.results import Fit

_MOST_SUBJECTS, _MOST_SCORED = 6, 30
_SWEEPS = 10
_LARGE_GAP = 0.05
_NEGLIGIBLE = 0.005
"""In nats per location."""


def diagnose(fit: Fit) -> dict[str, Any]:
    """The `replication` between halves of the partitions, and the `choice` of what was left to the data."""
    found = {"replication": replication(fit), "choice": fit.model.choice}
    return {name: own for name, own in found.items() if own}


def replication(fit: Fit) -> dict[str, float] | None:
    """Labels from the odd partitions against those from the even ones, in a sample of subjects and locations.

    `confidence` is the mean probability that one half gives its labels, and `agreement` the share that the
    other half gives too. Two uncertain labels differ more often than either is wrong. So the test of
    the confidence is `confirmed`, the mean probability of those labels once the other half is added: if
    probabilities mean what they say, more data is as likely to raise them as to lower them.
    """
    model, study = fit.model, fit.data
    assert isinstance(study, MapStudy)
    if fit.reason or model.n_parcels == 1 or halves(study) is None:
        return None
    both = torch.stack([has.sum(1) for has in study.measured]).amax(0).gt(1).nonzero().flatten().tolist()
    study = study.replace(
        subjects=chosen(study.subjects, [both[j] for j in evenly(len(both), _MOST_SUBJECTS)]),
        probes=study.probes if model.normalised else torch.arange(study.n_locations),
    )
    prior = model.base.atlas()[study.probes].T.float().log()
    sides = [log_likelihoods(model, own, reduced(model, own)) for own in halves(probed(study)) or ()]
    rows = []
    for first, second in zip(*sides, strict=True):
        seen = (first.amin(0) < 0) & (second.amin(0) < 0)
        *each, joint = (_membership(model, prior + own)[:, seen] for own in (first, second, first + second))
        (top, label), (other_top, other_label) = (own.max(0, keepdim=True) for own in each)
        confirmed = (joint.gather(0, label) + joint.gather(0, other_label)) / 2
        rows.append(torch.cat([(top + other_top) / 2, label == other_label, confirmed]))
    means = torch.cat(rows, dim=1).mean(1)
    names = ("confidence", "agreement", "confirmed")
    return dict(zip(names, means.tolist(), strict=True)) if means.isfinite().all() else None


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
        yield (
            f"The labels are surer than they replicate. Half of the partitions gives them a mean probability "
            f"of {found['confidence']:.2f}, but the other half agrees with {found['agreement']:.0%}. {remedy}"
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
    return own.softmax(0) if model.normalised else arrangement.mean_field(own.T, _SWEEPS)[0].T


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
