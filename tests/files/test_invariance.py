"""From files to a result, what should not matter does not."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st

import voxelzoo as vz
from voxelzoo.models import TFA, FunctionalSystems, Gaussian, Parcellation

SIZE = {"subjects": 3, "locations": np.argwhere(np.ones((5, 4, 3))) * [2, 2.5, 3]}
STUDIES = {
    "vmf": (Parcellation(3), {}),
    "gaussian": (Parcellation(3, emission=Gaussian()), {}),
    "systems": (FunctionalSystems(5, profile_prior=(0.3, 0.3)), {"systems": 2, "runs": 1, "conditions": 8}),
    "tfa": (TFA(2), {"images": 20, "noise": 0.2}),
}


@pytest.mark.parametrize("name", STUDIES)
def test_order_of_files_order_of_events_and_units(name, save):
    model, options = STUDIES[name]
    data = vz.simulate(model, **SIZE, **options)[0]

    def answer(order, unit, shuffle):
        files = []
        for j in order:
            values = data.runs[j][0].values if name == "systems" else data.values[j]
            files.append(save(f"sub-{j}_bold.nii", (unit * values).T.reshape(5, 4, 3, -1)))
            if name == "systems":
                events = pd.DataFrame(data.runs[j][0].events).sample(frac=1, random_state=shuffle)
                events.rename(columns={"condition": "trial_type"}).to_csv(f"sub-{j}_events.tsv", sep="\t")
        read = {"systems": vz.read_runs, "tfa": vz.read_images}.get(name, vz.read_maps)
        return vz.fit(model, read(files), restarts=1).posterior["centre" if name == "tfa" else "label"]

    expected = answer(range(3), 1, 0)

    @settings(
        max_examples=2,
        derandomize=True,
        deadline=None,
        database=None,
        suppress_health_check=list(HealthCheck),
    )
    @given(st.permutations(range(3)), st.floats(-6, 6), st.integers(0, 99))
    @example([2, 0, 1], -6, 1)
    @example([1, 2, 0], 6, 2)
    def check(order, power, shuffle):
        np.testing.assert_allclose(answer(order, 10.0**power, shuffle), expected, atol=0.01)

    check()


@pytest.mark.parametrize(
    ("model", "kind"),
    [(Parcellation(400_000), "maps"), (TFA(400_000), "images"), (FunctionalSystems(10**12), "runs")],
)
def test_an_option_that_needs_too_much_memory_is_refused(model, kind):
    values = np.random.default_rng(0).normal(size=(3, 500_000)).astype(np.float32)
    events = {"onset": [0], "duration": [1], "trial_type": ["a"]}
    data = {
        "maps": vz.Maps(values),
        "images": vz.Images(values, values.T),
        "runs": vz.Runs(values, events, 2),
    }
    with pytest.raises(vz.InputError, match=r"needs about .*TB of memory"):
        vz.fit(model, data[kind])
