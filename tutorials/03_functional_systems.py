# %% [markdown]
# # Functional systems
#
# **What does the HDP find that a finite mixture and ICA do not?**
#
# A functional system is a set of voxels that respond to the same stimuli, wherever they lie in each
# subject's brain. Most clustering methods must be told how many to find. Lashkari et al. (2012) let the data
# decide, with a hierarchical Dirichlet process (HDP). We plant six systems, and see who finds them.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import torch
from pyro.distributions import Beta, Dirichlet
from sklearn.decomposition import FastICA
from sklearn.metrics import adjusted_rand_score

import voxelzoo as vz
from voxelzoo.models import FunctionalSystems

QUICK = "VOXELZOO_QUICK" in os.environ

# %% [markdown]
# ## The prior
#
# The group's weights $\pi$ break a stick of length 1 again and again, and each subject $j$ has weights
# $\beta_j$ that scatter around them. Voxel $i$ then draws its system $z_{ji}$:
#
# $$v_k \sim \mathrm{Beta}(1, \gamma) \qquad \pi_k = v_k \prod_{k' < k} (1 - v_{k'}) \qquad
# \beta_j \sim \mathrm{Dirichlet}(\alpha\pi) \qquad z_{ji} \sim \mathrm{Categorical}(\beta_j)$$
#
# So $\gamma$ sets how many systems have a weight worth noting, and $\alpha$ how alike the subjects are.

# %%
torch.manual_seed(0)
figure, panels = plt.subplots(1, 3, figsize=(10, 2.8), sharey=True, layout="constrained")
for axes, (gamma, alpha) in zip(panels, [(1.5, 100), (5, 100), (5, 5)], strict=True):
    stick = Beta(1.0, float(gamma)).sample([40])
    weight = stick * (1 - stick).cumprod(0) / (1 - stick)
    axes.bar(range(1, 16), weight[:15].numpy(), color="0.8", label="group")
    subjects = Dirichlet(alpha * weight.clamp(min=1e-10)).sample([6])
    axes.plot(range(1, 16), subjects.T[:15], "C0.", label=["subjects", *[None] * 5])
    axes.set(title=f"γ = {gamma}, α = {alpha}", xlabel="System", xticks=[1, 5, 10, 15])
panels[0].set(ylabel="Weight")
panels[0].legend(frameon=False)
plt.show()

# %% [markdown]
# ## Collapsing
#
# The fit integrates $\beta_j$ out, which is called *collapsing*. A voxel then joins a system according to the
# number $n_{jk}$ of its subject's other voxels that are there already:
#
# $$p(z_{ji} = k \mid \text{the others}) \propto \alpha\pi_k + n_{jk}$$
#
# We can check that by weighting draws of $\beta$ by the likelihood of the other voxels. A guide that had
# a factor $q(\beta_j)$ would treat it as independent of the labels, and collapsing avoids that error. It
# also draws voxels to systems that are large already, which empties those that the data do not need.

# %%
concentration, others = torch.tensor([3.0, 1.5, 0.5]), torch.tensor([1.0, 4.0, 0.0])
beta = Dirichlet(concentration).sample([200_000])
likelihood = (beta**others).prod(1)
print("by sampling β:", (likelihood @ beta / likelihood.sum()).numpy().round(2))
print("collapsed:    ", ((concentration + others) / (concentration + others).sum()).numpy().round(2))

# %% [markdown]
# ## From systems to time series
#
# Stimulus $s$ activates a voxel of system $k$ with probability $\phi_{ks}$. The voxel has its own amplitude
# $a$, drift $Fe$ and noise precision $\lambda$, and each subject has a haemodynamic response $h$:
#
# $$x_{jis} \sim \mathrm{Bernoulli}(\phi_{z_{ji}s}) \qquad
# y_{ji} \sim \mathcal{N}\Big(a_{ji} \sum_s x_{jis}\, \Xi_{js} h_j + F_j e_{ji},\ 1/\lambda_{ji}\Big)$$
#
# Our 24 stimuli come from four categories. Four systems prefer one category each, and two prefer a pair.

# %%
categories = np.repeat(["bodies", "faces", "scenes", "tools"], 6)
preferred = np.vstack([np.eye(4), [1, 1, 0, 0], [0, 0, 1, 1]])
planted = np.repeat(0.1 + 0.8 * preferred, 6, axis=1)
sizes = {"subjects": 2, "locations": 150} if QUICK else {"subjects": 4, "locations": 600}
runs, truth = vz.simulate(
    FunctionalSystems(), given={"profile": planted}, systems=6, conditions=24, noise=1.5, **sizes
)

model = FunctionalSystems(max_systems=40, f_test=1)  # every voxel responds, so none is left out
fit = vz.fit(model, runs, restarts=1)
print(fit)
vz.systems.profile_figure(fit, categories)

# %% [markdown]
# Of the 40 systems on offer, six are used. Coordinate ascent alone does not always get there. From 20 k-means
# clusters it keeps duplicates, since no single voxel gains by leaving a large system. So the fit also tries
# to merge, delete and split systems, and keeps a move if the ELBO rises. The paper has no moves. It assigns
# voxels one at a time, opening systems only as needed, which does as well on data this clean.

# %%
short = {"restarts": 1, "moves": False, "max_iter": 10 if QUICK else 200}
fits = {
    "k-means start, with moves": fit,
    "k-means start, no moves": vz.fit(model, runs, **short),
    "the paper's start, no moves": vz.fit(model, runs, seeding="restaurant", **short),
}
for name, own in fits.items():
    print(f"{name}: {len(vz.systems.profiles(own))} systems, ELBO {own.elbo:,.0f}")

# %% [markdown]
# ## A finite mixture, and ICA
#
# Both baselines start from each voxel's GLM coefficients. The finite mixture clusters their directions with
# von Mises-Fisher distributions. We give it the true number, and the paper's choice of 15. ICA looks for
# independent maps whose sum is the data. The paper's tensorial ICA needs aligned subjects, so here spatial
# ICA runs on all voxels together, and a voxel is labelled by its strongest component.
#
# Three scores judge each method, and 1 is best for all. The adjusted Rand index (ARI) compares its labels
# with the planted ones. Consistency is the correlation of its profiles with the planted ones. Classification
# is how well its profiles tell the four categories apart.

# %%
effects = vz.systems.glm_profiles(runs, model)
effects = effects.sub(effects.mean(axis=1), axis=0)  # a rapid design measures the mean response poorly
answers = {"HDP": (vz.systems.profiles(fit), fit.posterior["label"].to_numpy().ravel())}
for n_systems in (6, 15):
    mixture = vz.systems.finite_mixture(effects, n_systems, restarts=1 if QUICK else 20)
    answers[f"mixture of {n_systems}"] = mixture.profile, mixture.label

ica = FastICA(6, random_state=0, max_iter=1000, tol=0.01)
maps = ica.fit_transform(effects)
sign = np.sign((maps**3).sum(0))  # ICA leaves signs open, so each map's long tail is made positive
answers["ICA"] = (ica.mixing_ * sign).T, (maps * sign).argmax(1)

scores = pd.DataFrame(
    {
        name: {
            "voxels (ARI)": adjusted_rand_score(truth["label"].to_numpy().ravel(), labels),
            "profiles (consistency)": vz.systems.consistency(
                planted, profiles, unmatched="zero", permutations=0
            ).score,
            "categories (classification)": vz.systems.classification_score(profiles, categories),
        }
        for name, (profiles, labels) in answers.items()
    }
)
print(scores.round(2))
axes = scores.plot.bar(rot=0, figsize=(8, 3.2), ylabel="Recovery of the truth", ylim=(0, 1.2))
axes.legend(ncols=4, frameon=False, loc="upper center")
plt.show()

# %% [markdown]
# The mixture that is told the right number finds the same profiles as the HDP, and labels voxels a little
# less well. With 15 it must cut systems up, and nine of its profiles have no match. ICA finds directions in
# which responses vary, which are contrasts between systems and not the systems themselves. All four tell the
# categories apart here, so that score alone says little about having found the systems.
#
# ## Exercises
#
# 1. Does the answer depend on the prior? Run `vz.systems.sensitivity(fit, runs, alpha=[10], gamma=[1, 20])`.
# 2. Raise `noise` to 4. Which systems are lost first, and why those?
# 3. Set `max_systems=4`. What warns you, and which systems are joined?
# 4. Score each system against fits of single subjects, with `vz.systems.subject_consistency(fit, runs)`.
