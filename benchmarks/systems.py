"""Functional systems: accuracy on planted and real data, and speed beside scikit-learn and SVI."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
from sklearn.cluster import KMeans
from sklearn.discriminant_analysis import QuadraticDiscriminantAnalysis
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import BayesianGaussianMixture

import voxelzoo as vz
from benchmarks.harness import DATA, Row, timed
from benchmarks.parcellation_accuracy import mdtb
from benchmarks.races import against_svi
from voxelzoo.models import EstimatedHRF, FixedDesign, FunctionalSystems
from voxelzoo.systems.chance import unit_rows

PLANTING = FunctionalSystems(profile_prior=(0.5, 0.5))
CANONICAL = FunctionalSystems(signal=FixedDesign(), f_test=1)
PLAIN, RECOMMENDED = FunctionalSystems(f_test=1), FunctionalSystems.recommended(f_test=1)
GRADED = {
    "binary": PLAIN,
    "graded": PLAIN.replace(responses="graded"),
    "graded and recommended": RECOMMENDED.replace(responses="graded"),
}
SMALL = {"subjects": 4, "locations": 800, "conditions": 24, "systems": 6}
SEEDS = range(5)


def _ari(truth: object, labels: object) -> float:
    return adjusted_rand_score(np.ravel(truth), np.ravel(labels))


def _planted(noise: float, model: FunctionalSystems = PLAIN) -> tuple[float, str]:
    seconds, scores, found = [], [], []
    for seed in SEEDS:
        runs, truth = vz.simulate(PLANTING, seed=seed, noise=noise, **SMALL)
        took, fit = timed(partial(vz.fit, model, runs))
        seconds.append(took)
        scores.append(_ari(truth["label"], fit.posterior["label"]))
        found.append(len(vz.systems.profiles(fit)))
    return float(np.mean(seconds)), f"ARI {np.mean(scores):.3f}, systems {found}"


def _all_respond(model: FunctionalSystems) -> tuple[float, str]:
    """Every system responds to every condition, by 1 ± 0.25."""
    seconds, scores, found, warned = [], [], [], 0
    for seed in SEEDS:
        given = {"profile": 1 + 0.25 * np.random.default_rng(seed).normal(size=(6, 24))}
        runs, truth = vz.simulate(
            GRADED["graded"], seed=seed, given=given, noise=0.75, **SMALL | {"locations": 400}
        )
        took, fit = timed(partial(vz.fit, model, runs))
        seconds.append(took)
        scores.append(_ari(truth["label"], fit.posterior["label"]))
        found.append(len(vz.systems.profiles(fit)))
        warned += any("saturated" in warning for warning in fit.warnings)
    quality = f"ARI {min(scores):.3f} to {max(scores):.3f}, systems {found}, {warned} warnings of saturation"
    return float(np.mean(seconds)), quality


def _kmeans(noise: float) -> tuple[float, str]:
    seconds, scores = [], []
    for seed in SEEDS:
        runs, truth = vz.simulate(PLANTING, seed=seed, noise=noise, **SMALL)
        took, effects = timed(partial(vz.systems.glm_profiles, runs, CANONICAL))
        cluster, raw = KMeans(SMALL["systems"], n_init=10, random_state=0).fit_predict, effects.to_numpy()
        more, labels = timed(partial(cluster, raw))
        others = cluster(raw / np.linalg.norm(raw, axis=1, keepdims=True)), cluster(unit_rows(raw))
        taught = QuadraticDiscriminantAnalysis().fit(raw, np.ravel(truth["label"])).predict(raw)
        seconds.append(took + more)
        scores.append([_ari(truth["label"], own) for own in (labels, *others, taught)])
    quality = "ARI {:.3f}; of unit length {:.3f}; centred too {:.3f}; a classifier taught the labels {:.3f}"
    return float(np.mean(seconds)), quality.format(*np.mean(scores, 0))


@contextmanager
def _paper_study() -> Iterator[tuple[vz.Runs, np.ndarray]]:
    """10 subjects of 5,000 voxels on disk, with 69 stimuli shown 16 times each over two sessions."""
    generator, labels, events, files = np.random.default_rng(0), [], [], []
    sizes = {"locations": 5000, "conditions": 69, "systems": 15, "sessions": 2, "runs": 4, "repeats": 4}
    given = {"profile": generator.beta(0.5, 0.5, (15, 69))}
    with tempfile.TemporaryDirectory() as folder:
        for j in range(10):
            runs, truth = vz.simulate(PLANTING, seed=j, given=given, subjects=1, noise=2, **sizes)
            labels.append(truth["label"].to_numpy())
            for number, run in enumerate(runs.runs[0]):
                files.append(Path(folder, f"sub-{j}_ses-{run.session}_run-{number}_bold.nii"))
                nib.save(nib.Nifti1Image(run.values.T.reshape(25, 20, 10, -1), np.eye(4)), files[-1])
                events.append(run.events)
        yield vz.read_runs(files, events, tr=2.0, condition="condition", lazy=True), np.array(labels)


def _paper_size(model: FunctionalSystems = PLAIN) -> tuple[float, str]:
    with _paper_study() as (runs, labels):
        seconds, fit = timed(lambda: vz.fit(model, runs, restarts=1))
    quality = f"ARI {_ari(labels, fit.posterior['label']):.3f}, {len(vz.systems.profiles(fit))} systems"
    return seconds, f"{quality}, iterations of {fit.trace['seconds'].diff().median():.2f} s"


def _gaussian_mixture(covariance: str) -> tuple[float, str]:
    def cluster() -> np.ndarray:
        effects = vz.systems.glm_profiles(runs, CANONICAL).to_numpy()
        mixture = BayesianGaussianMixture(n_components=40, covariance_type=covariance, random_state=0)
        return mixture.fit_predict(effects if covariance == "full" else unit_rows(effects))

    with _paper_study() as (runs, labels):
        seconds, found = timed(cluster)
    return seconds, f"ARI {_ari(labels, found):.3f}, {len(np.unique(found))} clusters"


def _recovery(model: FunctionalSystems = PLAIN) -> tuple[float, str]:
    """Categories, HRFs that peak 2 s early, on time and 2 s late, and amplitudes that double."""
    seconds, scores = [], []
    given = {f"hrf_{j}": EstimatedHRF().canonical(delay) for j, delay in enumerate((-2, 0, 2))}
    for seed in SEEDS:
        given["amplitude"] = np.random.default_rng(seed).uniform(0.7, 1.3, (600, 1)) * [1, 2]
        sizes = {"locations": 600, "conditions": 36, "systems": 6, "categories": 6, "sessions": 2}
        runs, truth = vz.simulate(
            PLANTING.replace(cocluster=True), seed=seed, given=given, noise=1.5, **sizes
        )
        took, fit = timed(partial(vz.fit, model.replace(cocluster=True), runs))
        found, amplitude = fit.posterior, fit.posterior["amplitude"].mean(("subject", "location"))
        hrfs = [np.corrcoef(*pair)[0, 1] for pair in zip(truth["hrf"], found["hrf"], strict=True)]
        seconds.append(took)
        scores.append([_ari(truth["category"], found["category"]), min(hrfs), amplitude[1] / amplitude[0]])
    (category, hrf, least), most = np.min(scores, 0), np.max(scores, 0)[2]
    quality = f"lowest category ARI {category:.3f}, lowest HRF r {hrf:.3f}, ratios {least:.2f} to {most:.2f}"
    return float(np.mean(seconds)), quality


def _mdtb_groups(model: FunctionalSystems, first: slice, second: slice) -> tuple[float, str]:
    maps = mdtb()
    seconds, fits = timed(lambda: [vz.fit(model, maps.select(maps.subjects[own])) for own in (first, second)])
    tables = [vz.systems.profiles(fit, min_share=0.01) for fit in fits]
    score, p_value, _ = vz.systems.consistency(*tables)
    step = min(fit.trace["elbo"].diff().min() for fit in fits)
    sizes = " and ".join(str(len(table)) for table in tables)
    top = max(
        vz.systems.support(fit)["top_share"][own.index].max() for fit, own in zip(fits, tables, strict=True)
    )
    quality = f"r {score:.3f} (p {p_value:.3f}), {sizes} systems, at most {top:.0%} from one subject"
    return seconds, f"{quality}, least step of the ELBO {step:+.2f}"


def _haxby() -> tuple[float, str]:
    """With a linear trend and with a 1/128 Hz filter, each without and with the motion confounds."""
    folder, seconds, houses = DATA / "haxby" / "sub-01" / "func", [], []
    for confounds in (None, sorted(folder.glob("*_motion.txt"))):
        runs = vz.read_runs(
            sorted(folder.glob("*_bold.nii.gz")), None, confounds, DATA / "haxby" / "mask.nii.gz"
        )
        for high_pass in (0, 1 / 128):
            took, fit = timed(
                partial(vz.fit, FunctionalSystems(signal=EstimatedHRF(high_pass=high_pass)), runs)
            )
            table = vz.systems.profiles(fit)
            others = table.drop(columns="house").max(axis=1)
            best = (table["house"] - others).idxmax()
            seconds.append(took)
            size = int((fit.posterior["label"] == best).sum())
            houses.append(f"{table['house'][best]:.2f} ({others[best]:.2f}) in {size} voxels")
    return float(np.mean(seconds)), f"house (next category) {', '.join(houses)}"


def _iteration(**changes: int) -> tuple[float, str]:
    runs, _ = vz.simulate(PLANTING, noise=2, **SMALL | changes)
    fit = vz.fit(FunctionalSystems(6, f_test=1), runs, restarts=1, max_iter=8, tol=0, moves=False)
    return float(fit.trace["seconds"].diff().median()), ""


def _small() -> tuple[FunctionalSystems, vz.Runs]:
    return FunctionalSystems(f_test=1), vz.simulate(PLANTING, noise=2, **SMALL)[0]


HALVES, ALTERNATE = (slice(6), slice(6, None)), (slice(0, None, 2), slice(1, None, 2))
ROWS = [
    *(
        Row(
            f"Systems planted, noise {noise}",
            partial(_planted, noise),
            "k-means told K",
            partial(_kmeans, noise),
        )
        for noise in (1, 2, 3)
    ),
    *(
        Row(f"Systems by mean field, noise {n}", partial(_planted, n, PLAIN.replace(guide="mean-field")))
        for n in (1, 2, 3)
    ),
    *(Row(f"Systems recommended, noise {n}", partial(_planted, n, RECOMMENDED)) for n in (1, 2, 3)),
    *(
        Row(f"Systems that all respond, {name}", partial(_all_respond, model))
        for name, model in GRADED.items()
    ),
    Row("Systems recommended: recovery", partial(_recovery, RECOMMENDED)),
    *(
        Row(
            f"Systems recommended in MDTB, {kind}",
            partial(_mdtb_groups, FunctionalSystems.recommended(responses=kind), *HALVES),
            data="mdtb",
        )
        for kind in ("binary", "graded")
    ),
    Row("Systems recommended at the paper's size", partial(_paper_size, RECOMMENDED)),
    Row("Systems: recovery of categories, HRFs, amplitudes", _recovery),
    Row("Systems in Haxby", _haxby, data="haxby"),
    Row(
        "Systems in MDTB, first and last six",
        partial(_mdtb_groups, PLAIN, *HALVES),
        data="mdtb",
    ),
    Row("Systems in MDTB, alternate subjects", partial(_mdtb_groups, PLAIN, *ALTERNATE), data="mdtb"),
    Row(
        "Systems in MDTB, no noise modes",
        partial(_mdtb_groups, PLAIN.replace(signal=FixedDesign(0)), *HALVES),
        data="mdtb",
    ),
    Row(
        "Systems at the paper's size, default peer",
        _paper_size,
        "GLM and BayesianGaussianMixture",
        partial(_gaussian_mixture, "full"),
    ),
    Row(
        "Systems at the paper's size, diagonal peer",
        _paper_size,
        "the same with diagonal covariances, on standardised profiles",
        partial(_gaussian_mixture, "diag"),
    ),
    *(
        Row(f"Systems iteration, {what}", _iteration, "ten times as many", larger, rounds=5)
        for what, larger in (
            ("volumes", partial(_iteration, runs=20)),
            ("subjects", partial(_iteration, subjects=40)),
            ("locations", partial(_iteration, locations=8000)),
        )
    ),
    against_svi("planted systems", _small, (0.05, 0.1, 0.2)),
]
