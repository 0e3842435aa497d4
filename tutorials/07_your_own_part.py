# %% [markdown]
# # Your own parts, guides and models
#
# **How do I fit something that the zoo lacks?**
#
# Write it as a Pyro program, and `vz.fit` fits what you wrote. This tutorial adds a part to each family, then
# a guide, and then a whole model.
#
# ## A likelihood for parcels
#
# Say that a few values in the maps are wild, as after a head movement. Gaussian noise has to explain them,
# and Student's $t$ can shrug them off:
#
# $$y_{in} \mid u_i = k \;\sim\; \text{StudentT}\big(\nu,\ (X v_k)_n,\ \sigma\big).$$
#
# $X$ is the design matrix, $\nu$ the degrees of freedom and $\sigma$ the scale. An emission declares its
# parameters, gives them start values, and returns a Pyro distribution. Every emission already has a `profile`
# $v$, which is (parcel, condition).

# %%
import os

import numpy as np
import pyro
import torch
from matplotlib import pyplot
from pyro.distributions import Beta, Normal, StudentT, constraints
from pyro.infer.autoguide import AutoMultivariateNormal

import voxelzoo as vz
from voxelzoo.models import (
    TFA,
    Arrangement,
    Emission,
    FixedDesign,
    FunctionalSystems,
    Gaussian,
    Model,
    Parameter,
    Parcellation,
    Potts,
    Shape,
    StickBreaking,
)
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
# ### It simulates, and both engines fit it
#
# SVI differentiates the Pyro program. EM keeps its exact E-step, and in place of an M-step it moves along
#
# $$\nabla \sum_i \sum_k q(u_i = k) \log p(y_i \mid u_i = k).$$
#
# Both find the planted $\nu = 3$ and $\sigma = 1$, give or take the noise.

# %%
size = {"subjects": 2, "locations": 80} if QUICK else {"subjects": 4, "locations": 400}
brief = {"restarts": 1, "max_iter": 3} if QUICK else {"restarts": 1}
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
# ### Was it worth it?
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
pyplot.show()

# %% [markdown]
# On clean data the new part costs next to nothing, since $\nu$ grows until the $t$ is nearly Gaussian. On
# spoiled data it keeps far more of the parcels.
#
# ## An arrangement
#
# An arrangement gives each location its label probabilities. This one has a single parameter: how sharply
# two parcels divide the locations between them. EM takes gradient steps on it.


# %%
class Border(Arrangement):
    """The odds of the second parcel rise along the locations."""

    n_locations: int
    sharpness = Parameter(start=0.0)

    def atlas(self):
        logit = self.sharpness * torch.linspace(-1, 1, self.n_locations)
        return torch.stack([-logit / 2, logit / 2], 1).softmax(1)


border = Border(size["locations"])
maps, truth = vz.simulate(Parcellation(2, border.replace(sharpness=5.0)), **size)
fit = vz.fit(Parcellation(2, border), maps, **brief)
print(f"{fit.method}: sharpness {abs(fit.posterior['sharpness'].item()):.1f}, planted 5")

# %% [markdown]
# ## A prior over systems, and a signal layer
#
# A stick-breaking prior says what share of the remaining voxels each system takes in turn. Any such prior
# keeps the closed-form updates. This one expects all systems on offer to be used, so the fit may warn that
# they are. A signal layer turns activations into data. One with other regressors loses those updates, since
# they were derived for the old regressors. The fit then uses SVI, and says why.


# %%
class Even(StickBreaking):
    """Systems of nearly the same size."""

    def sticks(self, k, gamma):
        return Beta(10 * torch.ones_like(k), 10 * (len(k) + 1 - k))


class Habituating(FixedDesign):
    """Responses fade in the course of the experiment."""

    fading = Parameter(start=0.0)

    def regressors(self, j, subject):
        regressors = super().regressors(j, subject)
        time = torch.linspace(-0.5, 0.5, len(regressors))[:, None]
        return regressors * (-self.fading * time).exp()


planted = FunctionalSystems(signal=Habituating().replace(fading=0.7))
size = {"locations": 40, "conditions": 4} if QUICK else {"locations": 150, "conditions": 6}
maps, truth = vz.simulate(planted, subjects=1, systems=3, noise=0.3, **size)
print(vz.fit(FunctionalSystems(4, prior=Even(), signal=FixedDesign()), maps, **brief))
fit = vz.fit(FunctionalSystems(6, signal=Habituating()), maps, max_iter=3 if QUICK else 150, tol=0)
print(fit, f"fading {fit.posterior['fading'].item():.2f}, planted 0.7", sep="\n")

# %% [markdown]
# ## A shape, and another guide
#
# A source's shape needs only its `images`. This one has heavy tails.


# %%
class Cauchy(Shape):
    """1 / (1 + distance² / width)"""

    def images(self, coordinates, centre, log_width):
        return 1 / (1 + (coordinates - centre[..., None, :]).square().sum(-1) / log_width.exp()[..., None])


model = TFA(1, shape=Cauchy())
images, truth = vz.simulate(model, images=5, locations=216, noise=0.3)
independent = vz.fit(model, images)

# %% [markdown]
# The family's guide, its approximate posterior, takes every variable to be independent. But a wider source
# with smaller weights makes nearly the same images, so the two are correlated in the posterior. A guide with
# a full covariance can follow that, and shows how much wider the width's interval should be.

# %%
joint = vz.fit(model, images, guide=AutoMultivariateNormal, start=independent, **brief)
for name, fit in {"independent": independent, "full covariance": joint}.items():
    print(f"{name}: ELBO {fit.elbo:.1f}, SD of the log width {fit.posterior['log_width_sd'].item():.3f}")

# %% [markdown]
# ## A whole model
#
# A new model needs only `forward`. Here each subject's maps scatter around one group map. Its posterior is
# known exactly, so we can check the fit: with $n$ maps in all, the SD is $1/\sqrt{1 + n/\sigma^2}$.


# %%
class GroupMap(Model):
    """Every map is the group's map plus noise."""

    noise = Parameter(constraint=constraints.positive, start=1.0)

    def forward(self, study):
        n_locations = study.subjects[0].n_locations
        mean = pyro.sample("mean", Normal(torch.zeros(n_locations), 1).to_event(1))
        for j, subject in study.plate():
            maps = Normal(mean, self.noise * torch.ones(subject.n_observations, 1))
            pyro.sample(f"maps_{j}", maps.to_event(2), obs=subject.values)


maps, truth = vz.simulate(GroupMap().replace(noise=2.0), subjects=3, observations=4, locations=50)
posterior = vz.fit(GroupMap(), maps, **brief).posterior
exact = (1 + 12 / posterior["noise"].item() ** 2) ** -0.5
print(f"σ = {posterior['noise'].item():.2f}, SD {posterior['mean_sd'].mean().item():.3f}, exact {exact:.3f}")

figure, axes = pyplot.subplots(figsize=(4, 3.6), layout="constrained")
axes.errorbar(truth["mean"], posterior["mean"], 1.645 * posterior["mean_sd"], fmt=".", elinewidth=0.6)
axes.axline((0, 0), slope=1, color="0.6")
axes.set(xlabel="Planted mean", ylabel="Posterior mean and 90% interval")
pyplot.show()

# %% [markdown]
# [Extending the zoo](../docs/extending.md) lists every kind of part, and which of Pyro's tools work on it.
#
# ## Exercises
#
# 1. Give each parcel its own scale, with `Parameter("parcel", constraint=constraints.positive)`.
# 2. Write a Laplace emission, and compare it with `Robust` by `vz.compare`.
# 3. Write a Poisson emission for counts. What should `start` do with the rough means that it is given?
# 4. Read `Gaussian` in the source. Its `features`, `evidence` and `update` give it a closed-form M-step. Add
#    them to your Poisson emission, and check that the ELBO is the same as with gradient steps.
# 5. Give `GroupMap` a site `f"offset_{j}"` for each subject's own offset, and find it in the posterior.
