# %% [markdown]
# # Your own part
#
# **How do I add a likelihood that the zoo lacks?**
#
# Say that a few values in the maps are wild, as after a head movement. Gaussian noise has to explain them,
# and Student's $t$ can shrug them off:
#
# $$y_{in} \mid u_i = k \;\sim\; \text{StudentT}\big(\nu,\ (X v_k)_n,\ \sigma\big).$$
#
# An emission declares its parameters, gives them start values, and returns a Pyro distribution. Every
# emission already has a `profile` $v$, which is (parcel, condition).

# %%
import os

import numpy as np
from matplotlib import pyplot
from pyro.distributions import StudentT, constraints

import voxelzoo as vz
from voxelzoo.models import Emission, Gaussian, Parameter, Parcellation, Potts
from voxelzoo.parcellation import compare_labels

QUICK = "VOXELZOO_QUICK" in os.environ


class Robust(Emission):
    """The parcel's profile plus noise with heavy tails."""

    scale = Parameter(constraint=constraints.positive)
    freedom = Parameter(constraint=constraints.positive)

    def start(self, profile, spread):
        return self.replace(profile=profile, scale=spread, freedom=5.0)

    def distribution(self, label, design, subject):
        mean = self.profile @ design.matrix.T  # (parcel, map)
        return StudentT(self.freedom, mean[label], self.scale)


# %% [markdown]
# That is all. `label` may have any shape, and the distribution adds one axis, for the maps. The library masks
# missing data.
#
# ## It simulates, and both engines fit it
#
# SVI differentiates the Pyro program. EM keeps its exact E-step, and in place of an M-step it moves along
#
# $$\nabla \sum_i \sum_k q(u_i = k) \log p(y_i \mid u_i = k).$$
#
# Both find the planted $\nu = 3$ and $\sigma = 1$, give or take the noise.

# %%
size = {"subjects": 2, "locations": 80} if QUICK else {"subjects": 4, "locations": 400}
brief = {"restarts": 1, "max_iter": 3} if QUICK else {}
maps, truth = vz.simulate(Parcellation(4, emission=Robust().replace(freedom=3.0)), **size)

model = Parcellation(4, emission=Robust())
for method in ("closed-form", "svi"):
    fit = vz.fit(model, maps, method, **brief)
    freedom, scale = fit.posterior["freedom"].item(), fit.posterior["scale"].item()
    print(f"{method}: ν = {freedom:.2f}, σ = {scale:.2f}, ELBO {fit.elbo:,.1f}")

# %% [markdown]
# It also goes with every arrangement, and into a saved fit. Define the class again before loading one.

# %%
print(vz.fit(Parcellation(4, Potts(), Robust()), maps, **brief))

# %% [markdown]
# ## Was it worth it?
#
# Spoil a growing share of the values in clean Gaussian data.

# %%
clean, truth = vz.simulate(Parcellation(4, emission=Gaussian()), partitions=1, **size)
random, shares = np.random.default_rng(0), [0, 0.1] if QUICK else [0, 0.02, 0.05, 0.1, 0.2]
scores = {"Gaussian": [], "Robust": []}
for share in shares:
    values = np.array(clean.values)
    values += (random.random(values.shape) < share) * random.normal(0, 6, values.shape)
    for emission in (Gaussian(), Robust()):
        labels = vz.fit(Parcellation(4, emission=emission), vz.Maps(values), **brief).posterior["label"]
        scores[type(emission).__name__].append(compare_labels(labels, truth["label"])["ari"])

figure, axes = pyplot.subplots(figsize=(5, 3.2), layout="constrained")
for name, own in scores.items():
    axes.plot(100 * np.array(shares), own, "o-", label=name)
axes.set(xlabel="Spoiled values (%)", ylabel="Adjusted Rand index", ylim=(0, 1.02))
axes.legend(frameon=False)

# %% [markdown]
# On clean data the new part costs next to nothing, since $\nu$ grows until the $t$ is nearly Gaussian. On
# spoiled data it keeps far more of the parcels.
#
# ## Exercises
#
# 1. Give each parcel its own scale, with `Parameter("parcel", constraint=constraints.positive)`.
# 2. Write a Laplace emission, and compare it with `Robust` by `vz.compare`.
# 3. Write a Poisson emission for counts. What should `start` do with the rough means that it is given?
# 4. Read `Gaussian` in the source. Its `features`, `evidence` and `update` give it a closed-form M-step. Add
#    them to your Poisson emission, and check that the ELBO is the same as with gradient steps.
