import numpy as np
import torch
from sklearn.metrics import adjusted_rand_score
from support import Case, label_agreement

import voxelzoo as vz
from voxelzoo.models import (
    EstimatedHRF,
    FiniteDirichlet,
    FixedDesign,
    FunctionalSystems,
    ObservedActivations,
    PitmanYor,
    SubjectDifferences,
)


def planting(signal, cocluster=False, responses="binary", **options):
    model = FunctionalSystems(
        signal=signal, cocluster=cocluster, responses=responses, profile_prior=(0.3, 0.3)
    )
    sizes = {"subjects": 2, "locations": 80, "conditions": 16, "systems": 3, "runs": 1, "repeats": 6}
    return lambda: vz.simulate(model, **sizes | options)


def jensen_gap(fit):
    """½ Σ_jk Var[log π_k] Var[t_jk]: what the bound loses, to second order, by using w in place of απ."""
    taken, left = fit.guide.sticks.taken, fit.guide.sticks.left
    both, pad = (taken + left).polygamma(1), torch.nn.functional.pad
    variance = pad(taken.polygamma(1) - both, (0, 1)) + pad((left.polygamma(1) - both).cumsum(0), (1, 0))
    weight = fit.model.alpha / fit.model.weight * fit.posterior["weight"].to_numpy()
    count, stick = fit.posterior["count"].to_numpy().round().astype(int), fit.posterior["stick"].to_numpy()
    new_table = weight[:, None] / (weight[:, None] + np.arange(count.max()))
    tables = ((new_table * (1 - new_table)) * (np.arange(count.max()) < count[..., None])).sum((0, 2))
    return fit.model.weight * float(variance.numpy()[stick] @ tables / 2)


def both_clusterings(fit, truth):
    return min(label_agreement(fit, truth), adjusted_rand_score(truth["category"], fit.posterior["category"]))


def case(name, plant, recovery=label_agreement, steps=20, **settings):
    model = FunctionalSystems(6, alpha=5, **settings)
    stochastic = {"svi": {"max_iter": steps}} if steps else {}
    return Case(name, model, plant, 0.8, recovery, jensen_gap, stochastic=stochastic)


BLOCKS = np.pad([[0.95, 0.05, 0.05], [0.05, 0.95, 0.05], [0.05, 0.05, 0.95]], ((0, 0), (0, 13)), "edge")
IN_BLOCKS = {"cocluster": True, "categories": 3, "given": {"profile": BLOCKS}}

CASES = [
    case("systems", planting(EstimatedHRF())),
    case(
        "systems-canonical-sessions-mean-field",
        planting(FixedDesign(), tr=2.0, sessions=2),
        signal=FixedDesign(),
        guide="mean-field",
    ),
    case("systems-maps", planting(FixedDesign(), runs=3), differences=SubjectDifferences(weight=0.5)),
    case("systems-cocluster", planting(FixedDesign(), runs=3, **IN_BLOCKS), both_clusterings, cocluster=True),
    case(
        "systems-graded-recommended",
        planting(EstimatedHRF(), responses="graded"),
        responses="graded",
        differences=SubjectDifferences(weight=0.5),
        smooth_hrf=True,
    ),
    case(
        "systems-graded-cocluster",
        planting(FixedDesign(), responses="graded", runs=3, **IN_BLOCKS),
        both_clusterings,
        steps=0,  # its start is within a few nats of the optimum, which leaves SVI nothing to find
        cocluster=True,
        responses="graded",
    ),
    case("systems-observed", planting(ObservedActivations()), steps=60),
    case("systems-pitman-yor", planting(ObservedActivations()), steps=60, prior=PitmanYor()),
    case("systems-finite", planting(ObservedActivations()), steps=60, prior=FiniteDirichlet()),
]
