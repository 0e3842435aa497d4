# %% [markdown]
# # A first fit
#
# **How do I fit a model, and try a variant of it?**
#
# A parcellation gives each location $i$ of each subject a label $u_i$, one of $K$. It has two parts. The
# *arrangement* says which labels are likely where, and the *emission* says what data a label produces:
#
# $$u_i \sim \text{Categorical}(\pi_i), \qquad y_i \mid u_i = k \sim \text{vMF}(v_k, \kappa).$$
#
# Here $y_i$ holds the location's responses to all conditions, scaled to unit length. It scatters around its
# parcel's *profile* $v_k$ by a von Mises-Fisher distribution (vMF), which is like a normal distribution for
# unit vectors. The atlas $\pi$ and the profiles are shared by all subjects. The labels are each one's own.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
from sklearn.metrics import adjusted_rand_score

import voxelzoo as vz
from voxelzoo.models import Gaussian, Parcellation, Potts

QUICK = "VOXELZOO_QUICK" in os.environ  # the tests set this, to run at small sizes
side = 12 if QUICK else 36

# %% [markdown]
# ## Simulate
#
# A model is a Pyro program, so it can make its own data. Here are six subjects on a square sheet, with labels
# that tend to agree with their neighbours', and a good deal of noise.

# %%
sheet = np.argwhere(np.ones((side, side))).astype(float)
maps, truth = vz.simulate(Parcellation(5, arrangement=Potts()), subjects=6, locations=sheet, noise=3.0)
maps

# %% [markdown]
# ## Fit
#
# `vz.fit` leaves the model as it is, and gives a result. The ELBO that it prints is the quantity that a fit
# raises, a lower bound on the log probability of the data. The posterior is an xarray data set, in which
# `label` is each location's most probable parcel, and `membership` its probability of each.

# %%
fit = vz.fit(Parcellation(5), maps)
print(fit)
fit.posterior

# %% [markdown]
# ## Variants
#
# A variant is the same model with another part. The Gaussian emission cares how strong a response is, not
# only about its direction. The Potts arrangement adds $\theta$ to the log probability for each pair of
# neighbours that agree. An atlas of six subjects is noisy itself, so `smoothing=2` smooths that too.
#
# `Parcellation.recommended` is the one to start with on real scans. It finds out, by predicting a part of the
# data that it holds out, how much to smooth the atlas and how far to trust each location's maps.

# %%
fits = {
    "independent, vMF": fit,
    "independent, Gaussian": vz.fit(Parcellation(5, emission=Gaussian()), maps),
    "recommended": vz.fit(Parcellation.recommended(5), maps),
    "Potts, vMF": vz.fit(Parcellation(5, arrangement=Potts(smoothing=2)), maps),
}

# %% [markdown]
# Label numbers are arbitrary, so we score each fit by the adjusted Rand index (ARI), which is 1 for the
# true partition and 0 for chance. The picture shows the first subject, and each parcel takes the colour of
# the true one that it overlaps most.

# %%
true = truth["label"].to_numpy()
figure, panels = plt.subplots(1, 5, figsize=(12, 3.2), layout="constrained")
labels = {"truth": true} | {name: each.posterior["label"].to_numpy() for name, each in fits.items()}
for panel, (name, found) in zip(panels, labels.items(), strict=True):
    colour = np.array([np.bincount(true[found == k], minlength=1).argmax() for k in range(6)])
    panel.imshow(colour[found[0]].reshape(side, side), cmap="tab10", vmin=0.5, vmax=10.5)
    panel.set(
        title=f"{name}\nARI {adjusted_rand_score(true.ravel(), found.ravel()):.2f}", xticks=[], yticks=[]
    )
plt.show()

# %% [markdown]
# The independent arrangement judges each location by itself and by the other subjects, so noise leaves
# speckles. The Potts arrangement lets neighbours outvote them. The recommended model does as well here, since
# these subjects differ little and it learns to lean on a smooth atlas.
#
# ## Keep the result
#
# `save` writes one file, and `report` one page of figures. `transform` maps new subjects with the group's
# parameters held fixed.

# %%
fit.save("first_fit.nc")
newcomers, _ = vz.simulate(fit.model, subjects=2, locations=sheet, seed=1)
vz.load("first_fit.nc").transform(newcomers)["label"].shape

# %% [markdown]
# ## Exercises
#
# 1. Lower the noise to 1. Is the Potts arrangement still worth its time?
# 2. With real data there is no truth. Let `vz.compare` rank $K = 3$, 5 and 8. Do the ELBO and the held-out
#    score agree?
# 3. Run `voxelzoo list`, and try a variant from another family with `vz.simulate` and `vz.fit`.
