# %% [markdown]
# # Topographic factor analysis
#
# **How do three kinds of gradient compare, and what is the network between the sources?**
#
# Topographic factor analysis writes each brain image as a weighted sum of $K$ blobs:
#
# $$y_{nv} \sim \mathcal N\Big(\sum_k w_{nk} F_{kv},\ \sigma^2\Big), \qquad
# F_{kv} = \exp\big(-\lVert r_v - \mu_k \rVert^2 / e^{\lambda_k}\big).$$
#
# The guide $q$, which approximates the posterior, has an independent normal for every weight $w$, coordinate
# of a centre $\mu$ and log width $\lambda$. All three methods of `vz.fit` climb the same bound, $\mathcal L =
# \langle \log p - \log q \rangle_q$. They differ in how they get its gradient.
#
# We plant six sources in a slice. In the first half of the images, the weights of sources 1, 2 and 3 rise
# and fall together, and in the second half those of 4, 5 and 6 do.

# %%
import os
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import torch
from pyro.infer import Trace_ELBO
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import voxelzoo as vz
from voxelzoo.inference.tfa.black_box import surrogate_loss
from voxelzoo.models import TFA
from voxelzoo.models.tfa.locations import Locations

QUICK = "VOXELZOO_QUICK" in os.environ
half = 10 if QUICK else 50

random = np.random.default_rng(0)
task = np.repeat(["first", "second"], half)
members = np.repeat(np.kron(np.eye(2), np.ones(3)), half, axis=0)
weights = random.normal(size=(2 * half, 6)) * (1 - 0.5 * members)
weights += 0.87 * members * random.normal(size=(2 * half, 1))
places = 3.0 * np.argwhere(np.ones((20, 20)))
images, truth = vz.simulate(TFA(6), given={"weight": weights}, images=2 * half, locations=places)
start = vz.fit(TFA(6), images, init="k-means", max_iter=0)

# %% [markdown]
# ## One derivative, three ways
#
# Take the mean $m$ of one coordinate, $\mu \sim \mathcal N(m, s^2)$, at the k-means start.
#
# **Closed form.** A normal centre blurs a blob of width $b$ into another blob. Along each axis,
#
# $$\big\langle e^{-(r - \mu)^2 / b} \big\rangle = (1 + 2s^2/b)^{-1/2}\, e^{-(r - m)^2 / (b + 2s^2)},$$
#
# and three quadrature nodes integrate over $\lambda$. The expected squared error needs only
# $\langle F \rangle$ and $\sum_v \langle F^2 \rangle$, so autograd gives the derivative with no sampling.

# %%
q, subject = start.guide.subjects[0], start.data.subjects[0]
mean = torch.column_stack([q.centre().mean, q.log_width().mean]).requires_grad_()
sd = torch.column_stack([q.centre().stddev, q.log_width().stddev])
f, f_squared = start.model.shape.moments(Locations(subject.coordinates), mean, sd)

w = q.weight()
gram = (f @ f.T).diagonal_scatter(f_squared)
second_moment = w.mean.T @ w.mean + w.variance.sum(0).diag()
error = (second_moment * gram).sum() - 2 * (subject.values * (w.mean @ f)).sum()  # less a constant
centre_prior = start.model.prior.distributions(mean)[0]
bound = centre_prior.log_prob(mean[:, :2]).sum() - error / (2 * start.model.noise_variance[0])
exact = torch.autograd.grad(bound, mean)[0][0, 0].item()
print(f"closed form: {exact:.1f} nats per mm")

# %% [markdown]
# **Reparameterised.** Write $\mu = m + s\epsilon$ and differentiate through the draw. This is Pyro's SVI:
#
# $$\partial_m \mathcal L = \big\langle \partial_\mu (\log p - \log q) \big\rangle.$$
#
# **Score function.** The paper's black-box method never differentiates the model. It weights the score of
# $q$ by how good each draw turned out to be:
#
# $$\partial_m \mathcal L = \Big\langle \frac{\mu - m}{s^2}\, (\log p - \log q - a) \Big\rangle.$$
#
# The score has mean 0, so any constant $a$ leaves the mean as it is. A good one, the *control variate*,
# takes away the thousands of nats that all draws have in common. Each estimate below uses 20 draws.

# %%
losses = {
    "score function": partial(surrogate_loss, particles=20, control_variates=False),
    "with control variates": partial(surrogate_loss, particles=20),
    "reparameterised": Trace_ELBO(20, max_plate_nesting=1, vectorize_particles=True).differentiable_loss,
}


def estimate(loss):
    guide = start.guide.clone()
    loss(start.model.clone(), guide, start.data).backward()
    return -dict(guide.slots())["subjects.0.centre_mean"].leaf.grad[0, 0].item()


torch.manual_seed(0)
figure, panels = plt.subplots(1, 3, figsize=(10, 2.8), layout="constrained")
for axes, (name, loss) in zip(panels, losses.items(), strict=True):
    draws = [estimate(loss) for _ in range(5 if QUICK else 200)]
    axes.hist(draws, 25)
    axes.axvline(exact, color="k", label="closed form")
    axes.set(title=f"{name}: SD {np.std(draws):,.0f}", xlabel="Derivative (nats per mm)")
    axes.locator_params("x", nbins=4)
panels[0].legend(frameon=False)
plt.show()

# %% [markdown]
# All three estimates are centred on the closed form, but look at the scales. Without control variates even
# the sign is a toss-up. With them the score function is usable, and reparameterising is better again,
# because it uses the model's own gradient.
#
# ## The race
#
# Now let each method climb from that start. The closed-form engine has one more trick, which we try both
# without and with: when it stalls, it moves its least useful source to where most is left to explain.

# %%
long_run = {"init": "k-means", "max_iter": 5 if QUICK else 600, "tol": 0}
fits = {
    "bbvi": vz.fit(TFA(6), images, "bbvi", **long_run),
    "svi": vz.fit(TFA(6), images, "svi", **long_run),
    "closed-form": vz.fit(TFA(6), images, init="k-means", relocate=False),
    "with relocation": vz.fit(TFA(6), images, init="k-means"),
}
best = max(fit.elbo for fit in fits.values())
figure, axes = plt.subplots(figsize=(6, 3.5), layout="constrained")
for name, fit in fits.items():
    axes.plot(fit.trace["seconds"], best - fit.trace["elbo"], label=f"{name}: {fit.elbo:,.0f}")
axes.set(xscale="log", xlabel="Seconds", ylabel="Nats below the best ELBO")
axes.set_yscale("symlog", linthresh=1)
axes.set_ylim(0, 1.5 * (best - start.elbo))
axes.legend(frameon=False)
plt.show()

# %% [markdown]
# All three gradients lead to the same ELBO within a few nats, and the noisier the gradient, the longer the
# way. The closed form also has the curvature, so it takes a handful of Newton steps where the others take
# hundreds of small ones. But that ELBO is only a local optimum, and no gradient, however exact, leads out of
# it. Relocation gains about 900 nats more.
#
# ## From weights to networks
#
# The fit has reduced 400 voxels to six time series. Their correlations are a network, and we can ask for
# one in each condition. Sources come out in any order, so we first pair them with the planted ones.

# %%
fit = fits["with relocation"]
order = linear_sum_assignment(cdist(truth["centre"], fit.posterior["centre"]))[1]
networks = vz.tfa.network(fit, conditions=task).isel(source=order, other_source=order)

figure, panels = plt.subplots(1, 2, figsize=(8, 3.4), layout="constrained")
for axes, network in zip(panels, networks, strict=True):
    shown = axes.imshow(network, "RdBu_r", vmin=-1, vmax=1, extent=(0.5, 6.5, 6.5, 0.5))
    axes.set(
        title=f"The {network['condition'].item()} half", xlabel="Planted source", ylabel="Planted source"
    )
figure.colorbar(shown, ax=panels, label="Correlation of weights")
plt.show()

# %% [markdown]
# Each half shows its own block of three. With only 50 images in a half, chance alone gives the other
# correlations an SD of 0.14.
#
# ## Exercises
#
# 1. How many particles does the score function need to match the SD of one reparameterised draw?
# 2. Pass `image_batch=20` and `location_batch=100` to the two stochastic methods. An iteration is still one
#    pass over the data. Do they need fewer iterations? Fewer seconds?
# 3. Use `vz.tfa.network(fit, window=20)` to find the image at which the network changes.
# 4. Does `vz.tfa.cross_validate(TFA(6), images, range(3, 10))` find six sources? Raise the simulation's
#    `noise` until it fails.
# 5. Simulate with `subjects=5`, which gives all five the same planted weights. What does
#    `vz.tfa.network(fit, inter_subject=True)` show, and what would it show if each had its own?
