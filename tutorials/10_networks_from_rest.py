# %% [markdown]
# # Individual networks from rest
#
# **How do resting runs become a map of each person's networks?**
#
# Locations in one network rise and fall together, so they have similar correlations with the rest of the
# brain. A location's correlations with some *seeds*, scaled to unit length, are its profile $y$. Kong et al.
# (2019) give each network a chain of directions, from the group down to one run:
#
# $$\psi_\text{subject} \sim \text{vMF}(\mu, \epsilon), \quad
#   \nu_\text{run} \sim \text{vMF}(\psi_\text{subject}, \sigma), \quad
#   y \sim \text{vMF}(\nu_\text{run}, \kappa).$$
#
# A von Mises-Fisher distribution (vMF) scatters unit vectors around its first argument. The larger its
# second, the less they scatter. So $\mu$ is the group's profile of the network, $\psi$ a person's, and $\nu$
# one run's.
#
# We plant five networks whose borders differ between eight people, and give each person four runs. Two are
# for mapping, and two for judging the maps.

# %%
import os

import numpy as np
from matplotlib import pyplot

import voxelzoo as vz
from voxelzoo.features import Cleaning, clean, connectivity, like, simulate_rest
from voxelzoo.models import HierarchicalVonMisesFisher, Parcellation
from voxelzoo.parcellation import align, compare_labels, dice, homogeneity

SIDE, PEOPLE, SEEDS = (12, 4, 20) if "VOXELZOO_QUICK" in os.environ else (36, 8, 100)

task, truth = vz.simulate(Parcellation(5), subjects=PEOPLE, locations=(SIDE, SIDE), noise=2.5)
space = task.spaces[0]
series = [
    [run.values for run in own] for own in simulate_rest(truth["label"], runs=4, volumes=150, noise=4).runs
]

# %% [markdown]
# ## Cleaning
#
# A jerk of the head changes many locations at once, which looks like a correlation. We add some jerks, and
# tell `vz.Runs` the framewise displacement. With files, `vz.read_runs(folder, events=False)` finds it in
# fMRIPrep's confounds.

# %%
random = np.random.default_rng(0)
displacement = [[np.where(random.random(150) < 0.08, 1.0, 0.1) for _ in own] for own in series]
for own, moved in zip(series, displacement, strict=True):
    for values, distance in zip(own, moved, strict=True):
        values += np.outer((distance > 0.5) * random.normal(0, 12, 150), space.coordinates[:, 0] / SIDE * 2)


def runs_of(people, which):
    """Some runs of some people."""
    return vz.Runs(
        [series[j][which] for j in people],
        tr=2.0,
        displacement=[displacement[j][which] for j in people],
        subjects=[task.subjects[j] for j in people],
        space=space,
    )


known = range(PEOPLE - 2)  # two people are kept for later
maps = connectivity(runs_of(known, slice(2)), seeds=SEEDS, cleaning=Cleaning(max_displacement=0.5))
print(maps.provenance["methods"])
print(maps.provenance["volumes"][0])

# %% [markdown]
# ## The fit
#
# A hundred correlations from one run are far from a hundred independent measurements. The recommended model
# therefore weights the likelihood, and takes the weight with which one run best predicts the other.

# %%
model = Parcellation.recommended(5, emission=HierarchicalVonMisesFisher())
fit = vz.fit(model, maps)
print(fit.model.emission)

# %% [markdown]
# ## New people
#
# The fit remembers its seeds and its cleaning, and `like` repeats them. We map everybody twice, including the
# two people whom the fit has never seen. The figure shows one of those. The group map has smooth borders, and
# both individual maps find the same departures from it.

# %%
early, late = runs_of(range(PEOPLE), slice(2)), runs_of(range(PEOPLE), slice(2, 4))
first, second = (align(fit.transform(like(fit, runs)), truth) for runs in (early, late))
group = first["atlas"].argmax("parcel") + 1

shown = {
    "Truth": truth["label"][-1],
    "Group map": group,
    "Runs 1, 2": first["label"][-1],
    "Runs 3, 4": second["label"][-1],
}
figure, row = pyplot.subplots(1, 4, figsize=(9, 2.6), layout="constrained")
for axes, (title, labels) in zip(row, shown.items(), strict=True):
    axes.imshow(np.reshape(labels.to_numpy(), (SIDE, SIDE)), "tab10", vmin=0.5, vmax=10.5)
    axes.set(title=title, xticks=[], yticks=[])
pyplot.show()

# %% [markdown]
# ## Are individual maps worth it?
#
# Real data has no truth to compare with, so the field asks two things. Do a network's locations correlate in
# runs that the map has not seen? That is its *homogeneity*, which is low here because single locations are
# noisy. And do one person's two maps overlap more (Dice `within`) than two people's do (`between`)?

# %%
for name, labels in {"individual maps": first["label"], "the group map": group}.items():
    print(f"Held-out homogeneity of {name}: {homogeneity(labels, clean(late)).mean():.3f}")
print(dice(first["label"], second["label"]).mean().round(2).to_dict())

# %% [markdown]
# ## Adding a task
#
# Task maps of the same people are a second data set, with a likelihood and a weight of its own. The adjusted
# Rand index (ARI) is 1 for the planted labels.

# %%
both = vz.Fusion({"task": task.select(maps.subjects), "rest": maps})
emissions = [vz.models.VonMisesFisher(), HierarchicalVonMisesFisher()]
fused = vz.fit(Parcellation.recommended(5, emission=emissions), both)
for name, own in {"rest": fit, "rest and task": fused}.items():
    print(f"ARI from {name}: {compare_labels(own.posterior['label'], truth['label'][known])['ari']:.2f}")

# %% [markdown]
# ## Exercises
#
# 1. Set `max_displacement=0`, so that no volume is censored. Which border appears in the maps, and why?
# 2. Shorten the runs to 60 volumes. How do the weight and the gain over the group map change?
# 3. Use the group map as the seeds: `connectivity(runs, seeds=group.to_numpy())`. How much is lost with only
#    five correlations for each location?
