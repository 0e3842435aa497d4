# %% [markdown]
# # Your own files
#
# **How do I get from a BIDS folder to maps?**
#
# The functional systems model explains a voxel's time series $y$ by which conditions $s$ activate it:
#
# $$y = a \sum_s x_s\, \Xi_s h + F e + \text{noise}.$$
#
# Each symbol comes from a file. $y$ is a BOLD run within a mask. $\Xi_s$ holds the times of condition $s$,
# from the events table and the TR. $F$ holds drift terms and the confounds. The reader's job is to find all
# of these, and to say what it found. The fit then estimates the activations $x$, the amplitude $a$, the
# haemodynamic response $h$ and the nuisance effects $e$.
#
# ## A folder to practise on
#
# We write a small simulated study as a scanner and a spreadsheet would leave it. Three systems lie in stripes
# at the back of the brain. With a folder of your own, keep only the imports of this cell, and set `study`.

# %%
import json
import os
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from nilearn import plotting
from nilearn.datasets import load_mni152_gm_mask

import voxelzoo as vz
from voxelzoo.models import FunctionalSystems

QUICK = "VOXELZOO_QUICK" in os.environ
study = Path(tempfile.mkdtemp()) / "study"

grey = load_mni152_gm_mask(resolution=12 if QUICK else 6)
x, y, z = nib.affines.apply_affine(grey.affine, np.moveaxis(np.indices(grey.shape), 0, -1)).transpose(
    3, 0, 1, 2
)
inside = (grey.get_fdata() > 0) & (y < -55) & (abs(z) < 16)
regions = np.digitize(abs(x[inside]), [15, 35])  # three stripes, the same in both hemispheres
model = FunctionalSystems(profile_prior=(0.3, 0.3))
runs, truth = vz.simulate(
    model, subjects=2, locations=int(inside.sum()), systems=3, given={"system": regions}
)

for subject, own in zip(runs.subjects, runs.runs, strict=True):
    (folder := study / f"sub-{subject}" / "func").mkdir(parents=True)
    for number, run in enumerate(own, 1):
        stem, volumes = (
            f"sub-{subject}_task-objects_run-{number}",
            np.zeros((*grey.shape, run.n_volumes), "f4"),
        )
        volumes[inside] = 1000 + 10 * run.values.T
        nib.Nifti1Image(volumes, grey.affine).to_filename(folder / f"{stem}_space-MNI152_bold.nii.gz")
        events = run.events.set_axis(["Onset", "Duration", "Stimulus"], axis=1)
        events.to_csv(folder / f"{stem}_events.tsv", sep=";", decimal=",", index=False)
(study / "task-objects_bold.json").write_text(json.dumps({"RepetitionTime": 2.0}))
sorted(path.name for path in study.glob("sub-01/func/*"))

# %% [markdown]
# ## Look first
#
# The inventory has a row for each run, and says whose it is and which events go with it. It takes only a
# moment, since no values are read. If a row is wrong, correct the table and give it to the reader in place of
# the folder.

# %%
inventory = vz.inspect(study)
inventory[["subject", "run", "volumes", "tr"]].assign(events=inventory["events"].map(os.path.basename))

# %% [markdown]
# ## Read
#
# Give the reader the folder. Semicolons, decimal commas and capitals are no trouble, but it will not guess
# which column names the condition:

# %%
try:
    vz.read_runs(study)
except vz.InputError as error:
    print(error)

# %%
runs = vz.read_runs(study, condition="Stimulus")
runs.runs[0][0].events.head()

# %% [markdown]
# ## Fit
#
# With `progress=True`, the fit first prints what it found. Check the TR, and how many voxels the F-test
# kept. For a fit that takes hours, add `checkpoint="checkpoint.nc"`: the same call then carries on after an
# interruption.

# %%
fit = vz.fit(FunctionalSystems.recommended(), runs, progress=True)
fit

# %% [markdown]
# ## Write, and look
#
# The maps come back in the format and space of the input, so any viewer opens them. `report.html` has the
# figures, and a paragraph for your methods section.

# %%
out = study / "derivatives" / "voxelzoo"
fit.write(out)
plotting.plot_roi(
    out / "group_dseg.nii.gz", display_mode="z", cut_coords=[-6, 0, 6], cmap="tab10", colorbar=False
)
plotting.show()
print(fit.describe())
pd.read_table(out / "profiles.tsv").round(2)

# %% [markdown]
# The three stripes are back. The command line does all of this in one step:
#
# ```sh
# voxelzoo systems study --condition Stimulus --out study/derivatives/voxelzoo
# ```
#
# ## Exercises
#
# 1. Multiply one table's onsets by 1,000, as if they were in milliseconds. What does the reader say?
# 2. Call `fit.write(out)` again. Why is it refused, and how do you insist?
# 3. `vz.read_images(study)` reads the same folder for `TFA(10)`. Where do its sources lie?
