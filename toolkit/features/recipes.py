"""Making the features of new runs in the way that a fit's were made."""

from voxelzoo.data import Fusion, Maps, Runs
from voxelzoo.data.provenance import by_dataset
from voxelzoo.features import correlations, task
from voxelzoo.models.checks import InputError, require_instance
from voxelzoo.results import Fit

_MAKERS = {"task": task.made, "connectivity": correlations.made}


def like(fit: Fit, runs: Runs, dataset: str | None = None) -> Maps | Fusion:
    """The maps of new runs for `fit.transform`, with the cleaning, seeds and model that the fit's had.

    Args:
        fit: A parcellation of maps from `task_maps` or `connectivity`.
        runs: On the fit's grid.
        dataset: Which data set of a fusion the runs belong to. By default runs with events belong to its
            task maps, and others to its connectivity. The result is then a `Fusion` of that data set.
    """
    require_instance("fit", fit, Fit)
    require_instance("runs", runs, Runs)
    if not (recipes := by_dataset(fit.provenance, "features")):
        raise InputError("The fit's maps were not made from runs, so there is no recipe to repeat.")
    kind = "task" if runs.conditions else "connectivity"
    names = [name for name, own in recipes.items() if own["kind"] == kind or "" in recipes]
    names = names if dataset is None else [name for name in recipes if name == dataset]
    if len(names) != 1:
        known = ", ".join(f"{name!r} ({own['kind']})" for name, own in recipes.items())
        raise InputError(f"The fit has the data sets {known}. Say which the runs belong to, with dataset=.")
    recipe = recipes[name := names[0]]
    maps = _MAKERS[recipe["kind"]](runs, recipe, fit.layout.spaces[0])
    if all(row["confounds"] for row in by_dataset(fit.provenance, "volumes")[name]):
        for subject in dict.fromkeys(r["subject"] for r in maps.provenance["volumes"] if not r["confounds"]):
            maps.note(f"The fit's runs had confounds, but a run of subject {subject} has none.")
    return Fusion({name: maps}) if name else maps
