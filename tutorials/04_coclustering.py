# %% [markdown]
# # Co-clustering
#
# **Can conditions be clustered too, and where does mean field fail?**
#
# The last tutorial clustered voxels. Co-clustering also sorts the stimuli into categories that every system
# treats alike, without being told what they show or how many categories there are.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.special import expit, logit, softmax
from sklearn.metrics import adjusted_rand_score

import voxelzoo as vz
from voxelzoo.models import FixedDesign, FunctionalSystems

QUICK = "VOXELZOO_QUICK" in os.environ

# %% [markdown]
# ## The model
#
# A second Dirichlet process gives each stimulus $s$ a category $c_s$, and a system's activation probability
# depends on the stimulus only through that:
#
# $$u_l \sim \mathrm{Beta}(1, \chi) \qquad c_s \sim \mathrm{Categorical}(\mathrm{sticks}(u)) \qquad
# x_{jis} \sim \mathrm{Bernoulli}(\phi_{z_{ji} c_s})$$
#
# We plant five systems and five categories, shuffle the stimuli, and simulate noisy activation maps.

# %%
blocks = np.array(
    [
        [0.9, 0.1, 0.1, 0.1, 0.5],
        [0.1, 0.9, 0.1, 0.5, 0.1],
        [0.1, 0.1, 0.9, 0.9, 0.1],
        [0.9, 0.9, 0.1, 0.1, 0.9],
        [0.5, 0.1, 0.9, 0.1, 0.9],
    ]
)
given = {
    "profile": np.pad(blocks, ((0, 0), (0, 25)), "edge"),  # there is room for a category per stimulus
    "category": np.random.default_rng(0).permutation(30) % 5,
}
model = FunctionalSystems(cocluster=True, signal=FixedDesign())


def study(noise):
    sizes = {"subjects": 1, "locations": 200} if QUICK else {"subjects": 3, "locations": 500}
    return vz.simulate(model, given=given, systems=5, conditions=30, noise=noise, **sizes)


maps, truth = study(noise=0.6)
fit = vz.fit(model, maps, restarts=1, tol=1e-5)
print("ARI of the categories:", adjusted_rand_score(truth["category"], fit.posterior["category"]))
fit.figures()["Systems by categories"]

# %% [markdown]
# ## Where mean field fails
#
# A guide is an approximate posterior, and a *mean-field* guide takes its variables to be independent. The
# paper's is $q(z)\,q(x)$, so a voxel's activations $x$ are independent of its system $z$. Take one voxel,
# whose data give each stimulus the log likelihood ratio $m_s$. The exact posterior sums $x$ out:
#
# $$p(z = k) \propto \prod_s \big(\phi_{ks} e^{m_s} + 1 - \phi_{ks}\big)$$
#
# Mean field alternates two updates instead:
#
# $$\mathrm{logit}\, q(x_s) = m_s + \sum_k q(z = k)\, \mathrm{logit}\, \phi_{ks} \qquad
# \log q(z = k) = \sum_s \langle \log p(x_s \mid \phi_{ks}) \rangle + \text{const}$$
#
# If $m$ is weak, $q(x)$ copies the profile of whichever system leads, and that system then takes the copy
# for evidence. The figure sets the two answers against each other for 500 voxels.

# %%
profile = truth["profile"].to_numpy()
generator = np.random.default_rng(0)
figure, panels = plt.subplots(1, 3, figsize=(10, 3), sharey=True, layout="constrained")
for axes, noise in zip(panels, (0.5, 1, 3), strict=True):
    active = generator.random((500, 30)) < profile[generator.integers(5, size=500)]
    ratio = (active + noise * generator.normal(size=active.shape) - 0.5) / noise**2
    exact = softmax(np.log(profile * np.exp(ratio[:, None]) + 1 - profile).sum(2), axis=1)

    membership = np.full_like(exact, 1 / 5)
    for _ in range(100):
        activation = expit(ratio + membership @ logit(profile))
        membership = softmax(activation @ np.log(profile).T + (1 - activation) @ np.log1p(-profile).T, axis=1)

    axes.plot(exact.ravel(), membership.ravel(), ".", alpha=0.2)
    axes.plot([0, 1], [0, 1], "k--", linewidth=1)
    axes.set(title=f"Noise {noise}", xlabel="Exact probability of a system")
panels[0].set(ylabel="By mean field")
plt.show()

# %% [markdown]
# Mean field is all but certain, however little the data say. The structured guide $q(z)\,q(x \mid z)$ keeps
# one set of activations for each likely system, and with all five it is exact for this voxel. Here are
# both guides on whole studies, where the profiles must be learned as well.

# %%
rows = []
for noise in (1.0,) if QUICK else (0.4, 0.7, 1.0, 1.3):
    maps, truth = study(noise)
    for guide in ("structured", "mean-field"):
        fit = vz.fit(model.replace(guide=guide), maps, restarts=1, tol=1e-4 if QUICK else 1e-5)
        found = fit.posterior
        right = adjusted_rand_score(truth["label"].to_numpy().ravel(), found["label"].to_numpy().ravel())
        rows.append(
            {
                "noise": noise,
                "guide": guide,
                "ARI of systems": right,
                "ARI of categories": adjusted_rand_score(truth["category"], found["category"]),
                "Mean probability of a label": float(found["membership"].max("system").mean()),
                "Systems": int(found["occupied"].sum()),
                "ELBO": round(fit.elbo),
            }
        )
results = pd.DataFrame(rows).set_index(["noise", "guide"])
print(results.round(2).to_string())

figure, panels = plt.subplots(1, 3, figsize=(10, 3), sharey=True, layout="constrained")
for axes, column in zip(panels, results, strict=False):
    results[column].unstack().plot(ax=axes, marker="o", title=column, legend=axes is panels[0])
plt.show()

# %% [markdown]
# With a strong signal the two agree. As it fades, mean field stays certain of every label while it loses
# systems, and at last the categories that only those systems told apart. The structured guide has the higher
# ELBO throughout, keeps the categories, and admits some doubt. It is still too sure at the highest noise,
# since each voxel's amplitude and baseline remain independent of its system.
#
# ## Exercises
#
# 1. Fit the noisiest study with `cocluster=False`. How do the ARI and the ELBO change?
# 2. Make two columns of `blocks` differ in one system only. How small a difference still parts them?
# 3. In the single voxel, start `membership` from the wrong system. At what noise does it stay there?
# 4. Does `chi=0.1` or `chi=10` change the number of categories? Why so little?
