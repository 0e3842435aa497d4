"""From a saved fit and new subjects' files to their maps."""

import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

import voxelzoo as vz
from voxelzoo.cli import features
from voxelzoo.cli.options import read_images, read_maps, read_runs, refuse
from voxelzoo.cli.running import taken
from voxelzoo.data import Data
from voxelzoo.data.provenance import by_dataset
from voxelzoo.files.names import number_of, subject_stems
from voxelzoo.files.output import FIT, write_segmentation
from voxelzoo.files.spaces import Space
from voxelzoo.files.stages import counted, stage, timed
from voxelzoo.files.tables import write_table
from voxelzoo.parcellation.posterior import parcel_table
from voxelzoo.reading.saved import is_inventory
from voxelzoo.reports.palette import label_table
from voxelzoo.reports.segmentation import most_probable
from voxelzoo.results.fit import current_versions
from voxelzoo.tfa.family import write_subjects

_OF_RUNS = ("events", "confounds", "tr")
_OF_MAPS = ("design", "partition")


def run(arguments: Namespace) -> None:
    """Read, transform and write."""
    path = arguments.fit / FIT if arguments.fit.is_dir() else arguments.fit
    if not (arguments.files or arguments.inventory or arguments.rest):
        raise vz.InputError("Give the new subjects' files after the fit: voxelzoo apply FIT FILES.")
    with timed(not arguments.quiet), taken(arguments) as out:
        out.spare([path])
        with stage("reading"):
            data = _data(fit := vz.load(path), arguments)
        out.spare(data.inputs)
        with stage("fitting"), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", vz.InputWarning)
            posterior = fit.transform(data)
        for warning in caught:
            warnings.warn(warning.message, stacklevel=1)
        spaces = _spaces(fit, data, posterior)
        summary = {
            "fit": str(path.absolute()),
            "model": repr(fit.model),
            "versions": current_versions(),
            "inputs": data.inputs,
            "subjects": list(spaces),
            "warnings": [*data.notes, *(str(warning.message) for warning in caught)],
        }
        with stage("writing"), out.replacing(summary) as folder:
            _write(fit, posterior, spaces, folder)
            if kept := data.provenance.get("volumes"):
                write_table(folder / "volumes.tsv", pd.DataFrame(kept))
    if not arguments.quiet:
        print(f"Applied {fit.model!r}\nto {number_of(len(spaces), 'subject')}. Maps: {arguments.out}")


def _data(fit: vz.Fit, arguments: Namespace) -> Data:
    if hasattr(fit.layout, "datasets"):
        return _of_parcellation(fit, arguments)
    refuse(arguments, ("rest", *features.OF_REST, "dataset"), "a fused parcellation")
    arguments = _as_fitted(fit, "", arguments, arguments.files)
    if bool(fit.provenance.get("excluded")) != bool(arguments.exclude):
        had = (
            "left out a region. Give it"
            if arguments.exclude is None
            else "left out no region. Do not give one"
        )
        raise vz.InputError(f"The fit {had} with --exclude.")
    if vz.Images in fit.family.takes:
        refuse(arguments, (*_OF_MAPS, "events"), "a parcellation or functional systems")
        return read_images(arguments, arguments.files)
    if not getattr(fit.layout, "of_runs", False):
        return _maps(arguments)
    refuse(arguments, _OF_MAPS, "a fit of maps")
    runs = read_runs(arguments, arguments.files, arguments.events)
    if all(row["confounds"] for row in fit.overview):
        for label in (label for j, label in enumerate(runs.subjects) if not runs.facts(j)["confounds"]):
            runs.note(f"The fit's runs had confounds, but those of subject {label} have none.")
    return runs if arguments.exclude is None else vz.systems.without_region(runs, arguments.exclude)


def _of_parcellation(fit: vz.Fit, arguments: Namespace) -> vz.Maps | vz.Fusion:
    refuse(arguments, ["exclude"], "a fit of functional systems")
    names, recipes = [name for name, _ in fit.layout.datasets], by_dataset(fit.provenance, "features")  # type: ignore[attr-defined]
    resting = [name for name in names if name in recipes and recipes[name]["kind"] == "connectivity"]
    datasets: dict[str, Any] = {}
    if arguments.rest is None:
        refuse(arguments, features.OF_REST, "--rest")
    elif len(names) < 2 or len(resting) != 1:
        raise vz.InputError("--rest needs a fit that fused one set of resting runs with other data.")
    else:
        own = _as_fitted(fit, resting[0], arguments, arguments.rest, task="rest_task")
        datasets[resting[0]] = vz.features.like(fit, features.read_rest(own), resting[0])
    if arguments.files or arguments.inventory:
        name = _dataset(arguments.dataset, [name for name in names if name not in datasets], resting)
        own = _as_fitted(fit, name, arguments, arguments.files)
        if name in recipes:
            refuse(arguments, _OF_MAPS, "a fit of maps")
            refuse(arguments, ["events"] * (name in resting), "a fit of task runs")
            runs = read_runs(own, own.files, name not in resting and own.events)
            datasets[name] = vz.features.like(fit, runs, name)
        else:
            datasets[name] = _maps(own)
    if "" in datasets:
        return datasets[""]
    return features.fused(
        {name: getattr(own, "datasets", {name: own})[name] for name, own in datasets.items()}
    )


def _dataset(asked: str | None, names: list[str], resting: list[str]) -> str:
    """The data set that the command's own files belong to. Resting runs come by --rest, or by name."""
    fitting = [name for name in names if name == asked or (asked is None and name not in resting)]
    if len(names) == 1 and asked is None:
        return names[0]
    if len(fitting) != 1:
        known = ", ".join(names) or "none with a name"
        raise vz.InputError(f"Say with --dataset which of the fit's data sets the files belong to: {known}.")
    return fitting[0]


def _as_fitted(
    fit: vz.Fit, dataset: str, arguments: Namespace, files: list[str], task: str = "task"
) -> Namespace:
    """The arguments, with the fit's reading options for those that are not given."""
    before = by_dataset(fit.provenance, "reading").get(dataset, {})
    idle = [] if features.has_folder(files) else ["task", "space"]
    if arguments.inventory or (len(files) == 1 and is_inventory(files[0])):
        # An inventory has its files chosen, and holds what the columns of the fit's design said.
        idle += [
            "kind",
            *["condition", "partition"] * (before.get("by_design", False) and not arguments.design),
        ]
    before = {task if name == "task" else name: value for name, value in before.items() if name not in idle}
    unset = {name: value for name, value in before.items() if getattr(arguments, name, False) is None}
    return Namespace(**(vars(arguments) | unset))


def _maps(arguments: Namespace) -> vz.Maps:
    refuse(arguments, _OF_RUNS, "a fit of runs")
    return read_maps(arguments, arguments.files)


def _spaces(fit: vz.Fit, data: Data, posterior: xr.Dataset) -> dict[str, Space]:
    """Where the maps of each subject in the posterior are. A parcellation's are at the fit's locations."""
    shared = hasattr(fit.layout, "datasets")
    spaces = {
        label: fit.layout.spaces[0] if shared else own
        for label, own in zip(data.subjects, data.spaces, strict=True)
    }
    labels = posterior["subject"].to_numpy() if "subject" in posterior.dims else data.subjects
    return {str(label): spaces[label] for label in labels}


def _write(fit: vz.Fit, posterior: xr.Dataset, spaces: dict[str, Space], folder: Path) -> None:
    if "source" in posterior.dims:
        return write_subjects(posterior, spaces, folder)
    if "membership" not in posterior:
        raise vz.InputError(f"{fit.model!r} has no maps to write. Use fit.transform in Python.")
    if "parcel" in posterior.dims:
        table = parcel_table(fit.model)
    else:  # a new subject may use a system that none of the fit's did
        used = (int(posterior["label"][j].max()) for j in range(len(spaces)))
        table = label_table("system", max(int(fit.posterior["occupied"].sum()), *used))
    write_table(folder / "dseg.tsv", table)
    for j, (label, stem) in enumerate(counted("writing", subject_stems(list(spaces)).items())):
        membership = posterior["membership"][j, : spaces[label].n_locations, : len(table)].to_numpy()
        write_segmentation(folder, stem, spaces[label], membership, most_probable(membership), table)
