# %% [markdown]
# # How far to trust a result
#
# **When a fit says 90%, is it right nine times in ten?**
#
# Only if its model of the noise is right. The papers' models take noise to be independent between locations
# and between conditions. In real scans it is smooth, and it has patterns over conditions, so that the maps of
# some conditions err together. Here we plant such noise, with three patterns that recur throughout the study,
# see what goes wrong, and check the remedies.

# %%
import os
import warnings

import numpy as np
from matplotlib import pyplot

import voxelzoo as vz
from voxelzoo.models import TFA, Parcellation
from voxelzoo.parcellation import align

QUICK = "VOXELZOO_QUICK" in os.environ
warnings.simplefilter("ignore", vz.ConvergenceWarning)  # we print the fits' warnings below

size = {"subjects": 3, "locations": (10, 10)} if QUICK else {"subjects": 8, "locations": (30, 30)}
maps, truth = vz.simulate(Parcellation(4), noise=3.5, fwhm=2, noise_patterns=3, patterns_by="study", **size)
fits = {"plain": vz.fit(Parcellation(4), maps), "recommended": vz.fit(Parcellation.recommended(4), maps)}

# %% [markdown]
# ## Calibration
#
# Sort the labels by the probability that the fit gives them, and count how many are the planted ones. A fit
# that means what it says lies on the diagonal.

# %%
figure, axes = pyplot.subplots(figsize=(4.2, 4), layout="constrained")
for name, fit in fits.items():
    posterior = align(fit.posterior, truth)
    stated = posterior["membership"].max("parcel").to_numpy().ravel()
    right = (posterior["label"].to_numpy() == truth["label"].to_numpy()).ravel()
    groups = np.array_split(stated.argsort(), 8)
    axes.plot([stated[own].mean() for own in groups], [right[own].mean() for own in groups], "o-", label=name)
    print(f"{name}: says {stated.mean():.2f}, and is right {right.mean():.2f} of the time")
axes.axline((0.5, 0.5), slope=1, color="0.6")
axes.set(xlabel="Stated probability", ylabel="Share that is right")
axes.legend(frameon=False)
pyplot.show()

# %% [markdown]
# The plain model has taken the patterns of noise for parcels. Most of its labels are wrong, and it is sure of
# them. The recommended model allows for noise that is correlated between conditions, and lies on the
# diagonal.
#
# ## Replication
#
# With real data there is no truth to count against. But with two runs or more, labels from one half can be
# set against those from the other. A parcellation does so by itself, and its report opens with the result.
# The warning sign is that far fewer labels agree than their probability promises.

# %%
for name, fit in fits.items():
    print(f"{name}:", *fit.diagnostics["sentences"])
    print("  Warnings:", [warning.partition(".")[0] for warning in fit.warnings])

# %% [markdown]
# ## Resampling
#
# Intervals suffer too. Take topographic factor analysis (TFA), which fits blobs called sources to a series of
# images. Smooth noise can shift a whole source, and the posterior counts every location as independent
# evidence of that shift. `vz.resample` refits with blocks of images left out, and sees how far the estimates
# really move.

# %%
size = {"images": 40, "locations": 216} if QUICK else {"images": 200, "locations": 1728}
covered = {"posterior": [], "resampled": []}
for seed in range(1 if QUICK else 6):
    images, truth = vz.simulate(TFA(3), fwhm=7.5, autocorrelation=0.3, seed=seed, **size)
    fit = vz.fit(TFA(3), images)
    intervals, found = vz.resample(fit, images, refits=4 if QUICK else 10), fit.posterior["centre"].to_numpy()
    planted = truth["centre"].to_numpy()
    nearest = planted[np.linalg.norm(found[:, None] - planted, axis=-1).argmin(1)]
    covered["posterior"].append(abs(found - nearest) < 1.645 * fit.posterior["centre_sd"])
    covered["resampled"].append((intervals["centre_low"] < nearest) & (intervals["centre_high"] > nearest))
for name, own in covered.items():
    print(f"{name} 90% intervals hold {np.mean(own):.0%} of the planted coordinates")

# %% [markdown]
# So, on real scans: use the recommended model, read the report's first section before its maps, and resample
# before you quote an interval.
#
# ## Exercises
#
# 1. Set `fwhm` and `noise_patterns` to 0. Does the recommended model lose anything on such data?
# 2. Set `patterns_by="partition"`, so that each run has patterns of its own. Why does that do less harm?
# 3. Fit maps of pure smooth noise, with a `noise` of 100. What does the fit warn of?
