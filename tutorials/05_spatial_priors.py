# %% [markdown]
# # Spatial priors
#
# **How do Potts models and RBMs learn that neighbours agree?**
#
# The independent arrangement gives location $i$ the label $k$ with probability $\pi_{ik}$, whatever its
# neighbours have. A **Potts model** also rewards each edge whose two ends agree:
#
# $$p(u) = \frac{1}{Z(\theta)} \prod_i \pi_{i u_i} \, \exp\big(\theta\, A(u)\big), \qquad
#   A(u) = \sum_{\text{edges } ij} [u_i = u_j].$$
#
# A restricted Boltzmann machine (RBM) has no edges between locations. In the **convolutional RBM**, each
# patch of them is tied to a hidden unit with a label of its own, and so they agree through it. The plain
# **RBM** has binary hidden units that see every location, and knows nothing of neighbours.

# %%
import os

import numpy as np
from matplotlib import pyplot
from scipy.ndimage import gaussian_filter

import voxelzoo as vz
from voxelzoo.models import RBM, ConvolutionalRBM, Independent, Parcellation, Potts
from voxelzoo.parcellation import align, compare_labels, normalised_elbo

QUICK = "VOXELZOO_QUICK" in os.environ
SIDE = 12 if QUICK else 40


def show(panels):
    _, row = pyplot.subplots(1, len(panels), figsize=(2.2 * len(panels), 2.7), layout="constrained")
    for axes, (title, labels) in zip(row, panels.items(), strict=True):
        axes.imshow(np.reshape(labels.to_numpy(), (SIDE, SIDE)), "tab10", vmin=0.5, vmax=10.5)
        axes.set(title=title, xticks=[], yticks=[])
    pyplot.show()


# %% [markdown]
# ## What the prior believes
#
# These are draws with the same $\pi$ everywhere. Near $\theta = \log(1 + \sqrt K)$, which is 1.1 for four
# parcels, patches of every size appear.

# %%
flat = Independent(shared=True)
studies = {
    theta: vz.simulate(Parcellation(4, Potts(theta=theta, base=flat)), subjects=4, locations=(SIDE, SIDE))
    for theta in (0.0, 0.8, 1.1, 1.5)
}
show({f"θ = {theta}": truth["label"][0] for theta, (_, truth) in studies.items()})

# %% [markdown]
# ## Contrastive divergence
#
# $Z$ is a sum over all $K^P$ labellings of $P$ locations, but the gradient needs only two averages:
#
# $$\frac{\partial \log p(y)}{\partial \theta} = \langle A \rangle_{p(u \mid y)} - \langle A \rangle_{p(u)}.$$
#
# A Gibbs chain draws each label in turn, given its neighbours. Chains that see the data give the first
# average, which is the **positive phase**. Chains without it give the second, the **negative phase**.
# Contrastive divergence (CD) starts those at the posterior and runs a few sweeps: if the prior frays the
# parcels, $\theta$ must rise. Persistent chains carry on from pass to pass instead. Both end near the planted
# value.

# %%
for negative in ("cd", "persistent"):
    fit = vz.fit(Parcellation(4, Potts(base=flat)), studies[0.8][0], negative=negative, restarts=1)
    print(f"{negative}: planted θ = 0.8, learned θ = {fit.posterior['coupling'].item():.2f}")

# %% [markdown]
# ## What it buys
#
# Here each subject has smooth parcels, partly shared and partly its own, under heavy noise. The adjusted Rand
# index (ARI) is 1 for the true labels, and 0 for chance.

# %%
fields = gaussian_filter(np.random.default_rng(0).normal(size=(7, 5, SIDE, SIDE)), (0, 0, 4, 4), mode="wrap")
given = {f"label_{j}": (fields[6] + fields[j]).argmax(0).ravel() for j in range(6)}
maps, truth = vz.simulate(Parcellation(5), given=given, locations=(SIDE, SIDE), noise=2.3)

arrangements = {"Independent": Independent(), "RBM": RBM(), "Potts": Potts(), "Conv. RBM": ConvolutionalRBM()}
fits = {name: vz.fit(Parcellation(5, own), maps, restarts=2) for name, own in arrangements.items()}
panels = {"Truth": truth["label"][0]}
for name, fit in fits.items():
    labels = align(fit.posterior, truth)["label"]
    panels[f"{name}\nARI {compare_labels(labels, truth['label'])['ari']:.2f}"] = labels[0]
show(panels)

# %% [markdown]
# The two models that know of neighbours clear away most of the speckle. The plain RBM does not: six subjects
# are too few to learn from scratch which locations go together. Smooth labels are also surer than they should
# be, and those two fits warn of it. On real scans use `Parcellation.recommended(5, Potts(base=Pooled()))`,
# which gives the maps less weight.
#
# ## Comparing the bounds
#
# The ELBO of a coupled model leaves out $\log Z$, so it grows with $\theta$ whatever the data say. Annealed
# importance sampling estimates what is missing. Only then can the bounds be compared, and Potts still wins.

# %%
for name in ("Independent", "Potts"):
    elbo, error = normalised_elbo(fits[name], steps=20 if QUICK else 1000)
    print(f"{name}: {fits[name].elbo:,.0f} as fitted, {elbo:,.0f} ± {error:.0f} with log Z")

# %% [markdown]
# ## Exercises
#
# 1. Fit `Potts(theta=t)` for t from 0 to 5. Plot the ARI, `fit.elbo` and `normalised_elbo` against t. Which
#    of the two bounds could you use to choose t?
# 2. Learn θ from `studies[1.1]` with both kinds of chain. Why are persistent ones worse?
# 3. With six subjects, π holds a sixth of each one's own noise. Try `Potts(smoothing=2)`.
# 4. Give half of 30 subjects one map and half another, and compare `RBM()` with `Independent()`.
