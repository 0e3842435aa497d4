"""What topographic factor analysis recovers of planted truth, and predicts of real data."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
import xarray as xr
from nilearn.datasets import load_mni152_brain_mask
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans

import voxelzoo as vz
from benchmarks.harness import DATA, Row, timed
from voxelzoo.files.spaces import Space
from voxelzoo.inference.randomness import isolated
from voxelzoo.inference.tfa.black_box import surrogate_loss
from voxelzoo.models import TFA

SEEDS = range(3)

Maker = Callable[[int], TFA]


def _paired(posterior: xr.Dataset, planted: xr.DataArray) -> xr.Dataset:
    """A posterior with its sources in the order of the planted centres."""
    order = linear_sum_assignment(cdist(planted, posterior["centre"]))[1]
    return posterior.isel(source=order).assign_coords(source=planted["source"])


def _distance(first: xr.DataArray, second: xr.DataArray) -> np.ndarray:
    return np.linalg.norm(first - second, axis=-1).ravel()


def _whole_brain(make: Maker) -> str:
    """Centres are drawn from the mask with no spacing, so some lie a voxel apart."""
    brain, shares = Space.of_mask(load_mni152_brain_mask(resolution=4)), []
    for seed in SEEDS:
        random = np.random.default_rng(seed)
        given = {
            "log_width": random.normal(5.3, 0.2, 60),
            "centre": random.choice(brain.coordinates, 60, False),
        }
        images, truth = vz.simulate(TFA(60), seed=seed, given=given, images=300, locations=brain, noise=0.5)
        found = _paired(vz.fit(make(60), images, seed=seed).posterior, truth["centre"])
        shares.append((_distance(found["centre"], truth["centre"]) < 2).mean())
    return f"within 2 mm: {', '.join(f'{share:.0%}' for share in shares)}"


def _group(images: int, noise: float, make: Maker) -> str:
    together, apart, jitters = [], [], []
    for seed in SEEDS:
        data, truth = vz.simulate(TFA(8), seed=seed, subjects=8, images=images, locations=4096, noise=noise)
        found = _paired(vz.fit(make(8), data).posterior, truth["centre"])
        jitters.append(float(found["centre_jitter"]))
        together.append(_distance(found["subject_centre"], truth["subject_centre"]))
        for values, planted in zip(data.values, truth["subject_centre"], strict=True):
            alone = vz.fit(TFA(8), vz.Images(values, space=data.spaces[0])).posterior
            apart.append(_distance(_paired(alone, planted)["centre"], planted))
    errors = f"median error {np.median(together):.2f} mm, fitted separately {np.median(apart):.2f} mm"
    return f"{errors}; jitter {np.mean(jitters):.1f} mm"


def _drift(make: Maker) -> str:
    found = []
    for seed in SEEDS:
        images, truth = vz.simulate(TFA(10), seed=seed, images=300, locations=2744, noise=2, drift=0.5)
        posterior = _paired(vz.fit(make(10), images).posterior, truth["centre"])
        found.append(_distance(posterior["centre"], truth["centre"]) < 2)
    return f"{np.mean(found):.0%} within 2 mm"


def _coverage(make: Maker) -> str:
    figures = []
    for name, log_width in {"apart": 3.4, "overlapping": 4.6}.items():
        inside = []
        for seed in range(30):
            images, truth = vz.simulate(TFA(8), seed=seed, given={"log_width": log_width}, locations=2744)
            found = _paired(vz.fit(make(8), images).posterior, truth["centre"])
            inside.append(abs(found["centre"] - truth["centre"]) < 1.645 * found["centre_sd"])
        figures.append(f"{np.mean(inside):.0%} {name}")
    return ", ".join(figures)


def _network(make: Maker) -> str:
    planted = 0.3 * np.eye(10) + 0.7 * np.kron(np.eye(2), np.ones((5, 5)))
    weights = np.random.default_rng(0).multivariate_normal(np.zeros(10), planted, 400)
    images, truth = vz.simulate(TFA(10), given={"weight": weights}, images=400, locations=2744)
    found = vz.tfa.network(_paired(vz.fit(make(10), images).posterior, truth["centre"])).to_numpy()
    pairs = np.triu_indices(10, 1)
    correlation = np.corrcoef(found[pairs], planted[pairs])[0, 1]
    return f"r = {correlation:.3f}, largest error {abs(found - planted).max():.2f}"


def _number_of_sources(fwhm: float, make: Maker) -> str:
    chosen = {}
    for seed, planted in enumerate((4, 8, 12, 6, 10, 15)):
        images = vz.simulate(TFA(planted), seed=seed, images=120, locations=1331, fwhm=fwhm)[0]
        chosen[planted] = vz.tfa.cross_validate(make(1), images, range(planted - 3, planted + 6))[
            "chosen"
        ].idxmax()
    return ", ".join(f"{found} for {planted}" for planted, found in chosen.items())


def _three_methods() -> str:
    images = vz.simulate(TFA(3), images=30, locations=343, noise=0.3)[0]
    fits = {
        method: vz.fit(TFA(3), images, method, init="k-means") for method in ("closed-form", "svi", "bbvi")
    }
    elbos = ", ".join(f"{method} {fit.elbo:,.1f}" for method, fit in fits.items())
    return f"{elbos}, from {fits['svi'].trace['elbo'][0]:,.1f}"


def _control_variates() -> str:
    fit = vz.fit(TFA(3), vz.simulate(TFA(3), images=30, locations=343, noise=0.3)[0], max_iter=0)
    variances = []
    with isolated(0):
        for controlled in (False, True):
            gradients = []
            for _ in range(200):
                guide = fit.guide.clone()
                surrogate_loss(fit.model.clone(), guide, fit.data, 50, controlled).backward()
                gradients.append(torch.cat([slot.leaf.grad.flatten() for _, slot in guide.slots()]))
            variances.append(torch.stack(gradients).var(0))
    return f"summed variance {variances[0].sum() / variances[1].sum():,.0f} times lower"


def _mdtb(make: Maker) -> str:
    """Both kinds of source are fitted to the first half's maps. The second half's are regressed on them."""
    maps = vz.read_images(sorted((DATA / "mdtb").glob("*.nii")))
    fit = vz.fit(make(10), vz.Images([values[:29] for values in maps.values], space=maps.spaces))
    places = [space.coordinates[kept] for space, kept in zip(maps.spaces, fit.layout.kept, strict=True)]
    halves = [np.split(values[:, kept], 2) for values, kept in zip(maps.values, fit.layout.kept, strict=True)]

    def r2(sources: list[np.ndarray], half: int) -> float:
        pairs = [(own.T, both[half].T.astype(float)) for own, both in zip(sources, halves, strict=True)]
        return np.mean([1 - np.square(y - x @ np.linalg.lstsq(x, y)[0]).mean() / y.var() for x, y in pairs])

    centres = KMeans(10, n_init=10, random_state=0).fit(places[0]).cluster_centers_
    tilings = [
        [np.exp(-(cdist(centres, own) ** 2) / width) for own in places]
        for width in 2.0 ** np.arange(6, 12, 0.5)
    ]
    sources = {
        "subjects' sources": [
            vz.tfa.source_images(fit, own, subject=j)
            for own, j in zip(places, fit.layout.subjects, strict=True)
        ],
        "template": [vz.tfa.source_images(fit, own) for own in places],
        "k-means": max(tilings, key=partial(r2, half=0)),
    }
    scores = ", ".join(f"{name} {r2(own, 1):.3f}" for name, own in sources.items())
    return f"R² {scores}. {fit.diagnostics['sentences'][0]}"


def _haxby(make: Maker) -> str:
    runs = sorted((DATA / "haxby").rglob("*_bold.nii.gz"))
    fit = vz.fit(make(20), vz.read_images(runs[::2]))
    return f"converged: {fit.converged}, R² {vz.tfa.held_out_r2(fit, vz.read_images(runs[1::2])):.3f}"


def _row(name: str, study: Callable[[], str], data: str | None = None) -> Row:
    return Row(f"TFA accuracy: {name}", partial(timed, study), data=data)


def _both(name: str, study: Callable[[Maker], str], data: str | None = None) -> list[Row]:
    models = {"plain": TFA, "recommended": TFA.recommended}
    return [_row(f"{name}, {kind}", partial(study, make), data) for kind, make in models.items()]


ROWS = [
    *_both("60 sources in a whole brain, three seeds", _whole_brain),
    *_both("jitter of 3 mm, 100 images", partial(_group, 100, 0.5)),
    *_both("jitter of 3 mm, 6 noisy images", partial(_group, 6, 2.0)),
    *_both("drift at half the noise's SD", _drift),
    *_both("coverage of 90% intervals", _coverage),
    *_both("planted network", _network),
    *_both("cross-validated number of sources", partial(_number_of_sources, 0)),
    _row(
        "cross-validated number of sources in smooth noise", partial(_number_of_sources, 7.5, TFA.recommended)
    ),
    _row("ELBO by three methods", _three_methods),
    _row("control variates", _control_variates),
    *_both("held-out MDTB maps", _mdtb, "mdtb"),
    *_both("held-out raw Haxby runs", _haxby, data="haxby"),
]
