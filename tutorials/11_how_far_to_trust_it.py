# %% [markdown]
# # How far to trust a result
#
# **When a fit says 90%, is it right nine times in ten?**
#
# Only if its model of the noise is right. The papers' models take noise to be independent between locations
# and between conditions. In real scans it is smooth, and each run has a few strong patterns over conditions.
# Here we plant such noise, see what goes wrong, and check the remedies.

# %%
import os
import warnings

import numpy as np
from matplotlib import pyplot

import voxelzoo as vz
from voxelzoo.models import TFA, Parcellation
from voxelzoo.parcellation import align

QUICK = "VOXELZOO_QUICK" in os.environ
warnings.simplefilter("ignore", vz.ConvergenceWarning)  # the plain fits rightly warn; we print why below

size = {"subjects": 3, "locations": (10, 10)} if QUICK else {"subjects": 8, "locations": (30, 30)}
maps, truth = vz.simulate(Parcellation(4), noise=3.5, fwhm=2, noise_patterns=3, **size)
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

# %% [markdown]
# ## Replication
#
# With real data there is no truth to count against. But with two runs or more, labels from one half can be
# set against those from the other. Every fit does so, and its report opens with the result. Agreement is
# lower than accuracy, since both halves can err. A wide gap to the stated probability is the warning sign.

# %%
for name, fit in fits.items():
    print(f"{name}:", *fit.diagnostics["sentences"])

# %% [markdown]
# ## Resampling
#
# Intervals suffer in the same way. Smooth noise can shift a whole source, and the posterior takes every
# location to be a fresh witness of that shift. `vz.resample` refits with blocks of images left out, and sees
# how far the estimates really move.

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
# 2. Which of the two kinds of noise does more harm to the plain model's calibration?
# 3. Fit maps of pure smooth noise, with a `noise` of 100. What does the fit warn of?
