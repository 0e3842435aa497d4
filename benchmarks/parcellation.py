"""Parcellation's speed beside HierarchBayesParcel and SVI, and how it scales."""

import time
from functools import partial
from statistics import median
from typing import Any

import numpy as np
import torch

import voxelzoo as vz
from benchmarks import parcellation_accuracy, parcellation_trust
from benchmarks.harness import DATA, Row, timed
from benchmarks.parcellation_accuracy import halves, mdtb
from benchmarks.races import against_svi
from voxelzoo.files.spaces import Space
from voxelzoo.models import ConvolutionalRBM, Parcellation, Potts
from voxelzoo.parcellation import held_out_error

PEER = "HierarchBayesParcel"


def _iteration(model: Parcellation, maps: vz.Maps, passes: int) -> tuple[float, str]:
    fit = vz.fit(model, maps, restarts=1, max_iter=passes, tol=0)
    return fit.trace["seconds"].diff().median(), ""


def _our_iteration(n_parcels: int) -> tuple[float, str]:
    return _iteration(Parcellation(n_parcels), mdtb(), 60)


def _their_model(maps: vz.Maps, n_parcels: int) -> Any:
    from HierarchBayesParcel import arrangements, emissions, full_model

    values, partition = torch.tensor(np.stack(maps.values)), maps.partition.astype(int)
    emission = emissions.MixVMF(K=n_parcels, P=values.shape[-1], X=maps.matrix, part_vec=partition)
    model = full_model.FullMultiModel(
        arrangements.ArrangeIndependent(n_parcels, values.shape[-1]), [emission]
    )
    model.initialize([values])
    return model


def _their_iteration(n_parcels: int) -> tuple[float, str]:
    model = _their_model(mdtb(), n_parcels)
    # A tolerance of NaN never stops early. The last of its 20 iterations has no M-step.
    return timed(lambda: model.fit_em(iter=20, tol=np.nan), repeats=5)[0] / 20, ""


def _our_labels(train: vz.Maps, seed: int, restarts: int | None = None) -> np.ndarray:
    return vz.fit(Parcellation(10), train, seed=seed, restarts=restarts).posterior["label"].to_numpy()


def _their_labels(train: vz.Maps, seed: int) -> np.ndarray:
    torch.manual_seed(seed)
    return _their_model(train, 10).fit_em_ninits(n_inits=20, verbose=False)[3].argmax(1).numpy()


def _whole_fit(labels: Any) -> tuple[float, str]:
    """Medians over five seeds, which leaves out the first call's imports."""
    train, test = halves()
    runs = [timed(partial(labels, train, seed)) for seed in range(5)]
    error = median(held_out_error(found, train, test) for _, found in runs)
    return median(seconds for seconds, _ in runs), f"held-out error {error:.4f}"


def _fitted(arrangement: Potts) -> tuple[Any, torch.Tensor]:
    """The arrangement on MDTB's voxels, and each subject's log likelihoods (subject, parcel, location)."""
    fit = vz.fit(Parcellation(10, arrangement), halves()[0], restarts=1, max_iter=0)
    emission, design = fit.model.emission, fit.data.designs[0]
    evidence = [
        emission.evidence(design)(emission.features(own.values, design), 0)[0] for own in fit.data.subjects
    ]
    return fit.model.arrangement, torch.stack(evidence)


def _dense(arrangement: Any) -> torch.Tensor:
    graph = arrangement.graph
    weights = torch.zeros(graph.n_locations, graph.n_locations)
    weights[graph.ends[:, 0] % graph.n_locations, graph.ends[:, 1]] = graph.weight
    return weights


def _gibbs(theirs: bool) -> tuple[float, str]:
    """A sweep of 12 chains under the prior, from a call of 5 sweeps."""
    ours, _ = _fitted(Potts(theta=1.0))
    bias, chains = ours.bias(), ours.draw(12)
    if not theirs:
        return timed(lambda: ours.gibbs(bias, chains, 5), repeats=21)[0] / 5, ""
    from HierarchBayesParcel.arrangements import PottsModel

    weights = _dense(ours)
    model = PottsModel(weights + weights.T, 10)
    model.calculate_neighbours()
    return timed(lambda: model.sample_gibbs(chains.long(), bias=bias.T, iter=5), repeats=3)[0] / 5, ""


def _positive_phase(theirs: bool) -> tuple[float, str]:
    """Ten rounds of mean field for 12 subjects."""
    ours, evidence = _fitted(ConvolutionalRBM(theta=1.0))
    bias = ours.bias()
    if theirs:
        from HierarchBayesParcel.arrangements import cmpRBM

        model = cmpRBM(10, len(bias), Wc=_dense(ours), theta=1.0, epos_iter=10)
        model.bu = bias.T.contiguous()
        seconds, (belief, _) = timed(lambda: model.Estep(evidence))
        return seconds, f"mean top probability {belief.amax(1).mean():.4f}"
    seconds, beliefs = timed(lambda: [ours.mean_field(own.T + bias, 10)[0] for own in evidence], repeats=11)
    return seconds, f"mean top probability {torch.stack(beliefs).amax(2).mean():.4f}"


def _half_of_mdtb() -> tuple[Parcellation, vz.Maps]:
    return Parcellation(10), halves()[0]


def _random_maps(
    subjects: int, locations: int, conditions: int, n_parcels: int, space: Any = None
) -> vz.Maps:
    """Stripes of parcels, made without the simulator so that its memory does not count."""
    random = np.random.default_rng(0)
    signal = random.normal(size=(conditions, n_parcels)).astype(np.float32)
    signal = signal[:, np.arange(locations) * n_parcels // locations]
    return vz.Maps(
        [signal + 2 * random.standard_normal(signal.shape, np.float32) for _ in range(subjects)], space=space
    )


def _scaled(subjects: int, locations: int) -> tuple[float, str]:
    return _iteration(Parcellation(20), _random_maps(subjects, locations, 30, 20), 15)


def _whole(model: Parcellation, maps: vz.Maps, **options: Any) -> tuple[float, str]:
    """A fit, and then every subject's labels."""
    began = time.perf_counter()
    fit = vz.fit(model, maps, **options)
    used = len(np.unique(fit.posterior["label"]))
    seconds, each = time.perf_counter() - began, fit.trace["seconds"].diff().median()
    return seconds, f"{fit.iterations} iterations of {each:.2f} s, {used} parcels in use"


def _large() -> tuple[float, str]:
    return _whole(Parcellation(100), _random_maps(50, 91_000, 50, 100), restarts=2)


def _surface() -> tuple[float, str]:
    space = Space.of_mesh(DATA / "surface" / "tpl-fs32k_hemi-L_midthickness.surf.gii")
    return _whole(Parcellation(50, Potts()), _random_maps(10, space.n_locations, 30, 50, space))


def _beside(name: str, work: Any, ours: Any, theirs: Any) -> Row:
    return Row(name, partial(work, ours), PEER, partial(work, theirs), PEER, "mdtb")


ROWS = [
    *(
        Row(
            f"vMF EM iteration on MDTB, K = {k}",
            partial(_our_iteration, k),
            PEER,
            partial(_their_iteration, k),
            PEER,
            "mdtb",
            rounds=3,
        )
        for k in (10, 32)
    ),
    _beside("Whole parcellation of MDTB, against 20 starts", _whole_fit, _our_labels, _their_labels),
    _beside(
        "Whole parcellation of MDTB from one start, against 20",
        _whole_fit,
        partial(_our_labels, restarts=1),
        _their_labels,
    ),
    _beside("Potts Gibbs sweep, 12 chains", _gibbs, False, True),
    _beside("Convolutional RBM positive phase", _positive_phase, False, True),
    against_svi("parcellation of MDTB", _half_of_mdtb, (0.1, 0.2, 0.4), "mdtb"),
    *(
        Row(
            f"EM iteration, 10 subjects by 10,000 locations, and ten times the {what}",
            partial(_scaled, 10, 10_000),
            "the larger",
            larger,
            rounds=5,
        )
        for what, larger in {
            "subjects": partial(_scaled, 100, 10_000),
            "locations": partial(_scaled, 10, 100_000),
        }.items()
    ),
    Row("Parcellation of 50 subjects, 91,000 locations, 50 conditions, K = 100", _large),
    Row("Potts on the 32k mesh, 10 subjects, K = 50", _surface, data="surface"),
    *parcellation_accuracy.ROWS,
    *parcellation_trust.ROWS,
]
