"""Resampled intervals in the output folder."""

from pathlib import Path

import pandas as pd

from voxelzoo.files.tables import write_table
from voxelzoo.results import Fit
from voxelzoo.results.intervals import resampled_over


def table(fit: Fit) -> pd.DataFrame:
    """A row for each resampled value: its variable and labels, its estimate, and its interval."""
    rows = []
    for name, over in resampled_over(fit).items():
        assert fit.intervals is not None
        ends = {end: fit.intervals[f"{name}_{end}"] for end in ("low", "high", "sd")}
        own = fit.posterior[name].reset_coords(drop=True).to_dataset(name="estimate").assign(ends)
        rows.append(own.expand_dims(variable=[name]).to_dataframe().reset_index().assign(over=over))
    joined = pd.concat([own.convert_dtypes(convert_floating=False) for own in rows], ignore_index=True)
    last = ["estimate", "low", "high", "sd", "over"]
    return joined[list(dict.fromkeys(["variable", *joined.columns.drop(last), *last]))]


def write(fit: Fit, folder: Path) -> None:
    """Write intervals.tsv, if the fit has been resampled."""
    if resampled_over(fit):
        write_table(folder / "intervals.tsv", table(fit))
