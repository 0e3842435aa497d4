# %% [markdown]
# # SVI against coordinate ascent
#
# **Why do two such different algorithms reach the same bound?**
#
# Because they climb the same function. For a model $p$ with parameters $\theta$, and an approximate posterior
# $q$ over the labels, which Pyro calls a *guide*, the evidence lower bound is
#
# $$\text{ELBO}(q, \theta) = \langle \log p_\theta(y, u) \rangle_q - \langle \log q(u) \rangle_q
#   = \log p_\theta(y) - \text{KL}(q \,\|\, p_\theta(u \mid y)).$$
#
# **Coordinate ascent**, the `"closed-form"` method, maximises over one block of variables at a time, exactly.
# For a parcellation that is expectation maximisation (EM), with an E-step for $q$ and an M-step for $\theta$:
#
# $$q(u_i = k) \propto \pi_{ik}\, p(y_i \mid k), \qquad v_k \propto \sum_i q(u_i = k)\, y_i.$$
#
# **Stochastic variational inference** (SVI) runs the two Pyro programs, differentiates the ELBO, and takes
# a small step in everything at once. It needs no derivation, and pays for that in steps. Here the labels
# are independent, so it sums them out, and has only $\theta$ to find.

# %%
import os

import numpy as np
import pyro
from pyro.infer import Trace_ELBO

import voxelzoo as vz
from voxelzoo.models import Parcellation

QUICK = "VOXELZOO_QUICK" in os.environ

model = Parcellation(5)
maps, truth = vz.simulate(model, subjects=2 if QUICK else 5, locations=150 if QUICK else 600, noise=2.0)

# %% [markdown]
# ## A race from the same start

# %%
methods = {"closed-form": {}, "svi": {"max_iter": 20 if QUICK else 1500}}
race = vz.compare({"parcels": model}, maps, methods, held_out=False)
print(race)
race.plot()

# %% [markdown]
# The right panel magnifies the end of the climb. Both methods reach nearly the same ELBO and the same labels,
# but coordinate ascent is there long before.
#
# ## The bound is the same function
#
# The closed-form engine never runs the Pyro programs. It computes the ELBO from a formula. If the formula
# or an update were wrong, Pyro's plain Monte Carlo estimate for the same guide would differ.

# %%
exact = race.fits["parcels", "closed-form"]
pyro.set_rng_seed(0)
estimates = [-Trace_ELBO().loss(exact.model, exact.guide, exact.data) for _ in range(5)]
print(f"formula {exact.elbo:.2f}, Pyro {np.round(estimates, 2)}")

# %% [markdown]
# They agree, and the estimates do not even scatter. After an E-step $q$ *is* the posterior, so
# $\log p(y, u) - \log q(u) = \log p(y)$ whichever $u$ is drawn. A guide that is only close has no such luck.
# With `sum_labels=False`, SVI has to learn $q$ by gradient steps too:

# %%
early = vz.fit(model, maps, "svi", max_iter=10, tol=0, sum_labels=False)
estimates = [-Trace_ELBO().loss(early.model, early.guide, early.data) for _ in range(50)]
print(f"formula {early.elbo:.1f}, Pyro {np.mean(estimates):.1f} ± {np.std(estimates) / np.sqrt(50):.1f}")

# %% [markdown]
# ## Handing over
#
# Both engines fill in the same guide, so either can carry on from the other. The second trace begins where
# the first one ended.

# %%
finished = vz.fit(model, maps, start=early)
print(f"SVI stopped at {early.elbo:.1f}")
finished.trace.head()

# %% [markdown]
# ## Exercises
#
# 1. Give SVI a `learning_rate` of 0.02, and then `sum_labels=False`. How much longer does it take?
# 2. Start SVI from `exact`. Why does it gain next to nothing?
# 3. Repeat the race with `TFA(5)`. Its guide is not the exact posterior: what happens to the scatter of
#    Pyro's estimates at the optimum, and what does `fit.pareto_k()` say?
