# %% [markdown]
# # Emissions, fusion and individual maps
#
# **How do data sets combine into one atlas, and into individual maps?**
#
# An emission is the likelihood of a location's maps. It gives one number for each location $i$ and parcel
# $k$, $\ell_{ik} = \log p(y_i \mid u_i = k)$. Data sets $d$ are independent given the labels, so their
# evidence adds, each with a weight $w_d$, and so does that of the atlas $\pi$:
#
# $$q(u_i = k) \propto \exp\Big(\log \pi_{ik} + \sum_d w_d\, \ell^{(d)}_{ik}\Big).$$

# %%
import os

import numpy as np
from matplotlib import pyplot

import voxelzoo as vz
from voxelzoo.models import Gaussian, GaussianGamma, Independent, Parcellation, VonMisesFisher
from voxelzoo.parcellation import align, compare_labels

QUICK = "VOXELZOO_QUICK" in os.environ
SIDE = 10 if QUICK else 36


def show(labels, truth):
    """The first subject of each set of labels, with the agreement of all its subjects."""
    _, row = pyplot.subplots(1, len(labels) + 1, figsize=(2.2 * len(labels) + 2.2, 2.9), layout="constrained")
    titled = {f"{name}\nARI {compare_labels(own, truth)['ari']:.2f}": own for name, own in labels.items()}
    for axes, (title, own) in zip(row, {"Truth": truth, **titled}.items(), strict=True):
        axes.imshow(np.asarray(own)[0].reshape(SIDE, SIDE), "tab10", vmin=0.5, vmax=10.5)
        axes.set(title=title, xticks=[], yticks=[])
    pyplot.show()


def labels_of(model, data, truth):
    return align(vz.fit(model, data, restarts=2).posterior, truth)["label"]


# %% [markdown]
# ## Choosing an emission
#
# Responses are stronger at some places than at others: $y_i = s_i v_k + \text{noise}$. A plain Gaussian has
# no $s_i$, so it spends parcels on strength. The von Mises-Fisher emission scales $y_i$ to unit length, and
# the gamma emission integrates $s_i$ out. Both do better.

# %%
planted = Parcellation(4, emission=GaussianGamma().replace(strength_shape=1.5))
maps, truth = vz.simulate(planted, subjects=4, locations=(SIDE, SIDE), noise=0.5)
emissions = {"Gaussian": Gaussian(), "von Mises-Fisher": VonMisesFisher(), "Gamma strength": GaussianGamma()}
show(
    {name: labels_of(Parcellation(4, emission=own), maps, truth) for name, own in emissions.items()},
    truth["label"],
)

# %% [markdown]
# ## Fusion
#
# A motor task battery tells parcels 1 and 2 from 3 and 4. A language battery tells 1 and 3 from 2 and 4.
# Neither can find four parcels, so each fit below splits its two groups at random. Together they can.

# %%
profile = np.random.default_rng(0).normal(size=(4, 8))
batteries = [Gaussian().replace(profile=profile[rows]) for rows in ([0, 0, 1, 1], [2, 3, 2, 3])]
data, truth = vz.simulate(Parcellation(4, emission=batteries), subjects=4, locations=(SIDE, SIDE))
motor, language = data.datasets.values()
choices = {"Motor": motor, "Language": language, "Fused": vz.Fusion({"motor": motor, "language": language})}
model = Parcellation(4, emission=Gaussian())
show({name: labels_of(model, own, truth) for name, own in choices.items()}, truth["label"])

# %% [markdown]
# ## Individual maps
#
# An atlas is learned from a large group. Two new people then get a short, noisy scan. Their data alone is
# speckled, and the atlas alone is the same for both. Freezing the atlas and fitting only the emission weighs
# one against the other, and beats both.

# %%
everyone, truth = vz.simulate(
    Parcellation(4), subjects=6 if QUICK else 22, locations=(SIDE, SIDE), partitions=4, noise=2
)
group, new = everyone.select(everyone.subjects[2:]), everyone.select(everyone.subjects[:2], partitions=[1])
truth = truth.isel(subject=[0, 1])

atlas = vz.fit(Parcellation(4), group, restarts=2).model.arrangement.replace(frozen=True)
both = vz.fit(Parcellation(4, atlas), new)
flat = Independent(shared=True, frozen=True).start(SIDE**2, 4)
aligned = align(both.posterior, truth)
individual = {
    "Data alone": labels_of(Parcellation(4, flat, both.model.emission.replace(frozen=True)), new, truth),
    "Atlas alone": np.tile(aligned["atlas"].idxmax("parcel"), (2, 1)),
    "Atlas and data": aligned["label"],
}
show(individual, truth["label"])

# %% [markdown]
# A published atlas works in the same way, through `vz.read_atlas(file)`. For further subjects,
# `both.transform(maps)` needs no fitting at all.
#
# ## Exercises
#
# 1. Raise `strength_shape` to 50, so that the strength hardly varies. Which emission is best now?
# 2. Fuse `motor.select(["01", "02", "03"])` with `language.select(["03", "04"])`. How good are the maps of
#    the subjects who took only one battery?
# 3. Give the language battery a weight of 0.1, with `vz.Fusion(..., weights=[1, 0.1])`. What happens to the
#    probabilities in `posterior["membership"]`?
# 4. Give the new subjects all four partitions. How much does the atlas still add?
