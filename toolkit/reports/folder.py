"""A fit as an output folder. The fit and its maps are put in place first, and the report joins them after."""

import pandas as pd

from voxelzoo.files.output import FIT, REPORT, OutputFolder, reserved
from voxelzoo.files.stages import stage, timed
from voxelzoo.files.tables import PathLike, write_table
from voxelzoo.reports.derivative import make_derivative
from voxelzoo.reports.intervals import write as write_intervals
from voxelzoo.results import Fit


def write_folder(fit: Fit, folder: PathLike, overwrite: bool, report: bool, bids: bool) -> None:
    """What `Fit.write` does."""
    with reserved(folder, overwrite) as out:
        out.spare(fit.inputs)
        out.require_free([FIT, REPORT] if report else [FIT])
        write_result(fit, out, bids)
        if report:
            write_report(fit, out)


def write_result(fit: Fit, out: OutputFolder, bids: bool = False) -> None:
    """Replace the folder's result by the fit, its tables and its maps."""
    summary = fit.summary()
    with timed() as seconds, out.replacing(summary) as scratch:
        with stage("writing"):
            fit.save(scratch / FIT)
            write_table(scratch / "trace.tsv", fit.trace)
            if "inventory" in fit.provenance:
                write_table(scratch / "inventory.tsv", pd.DataFrame(fit.provenance["inventory"]))
            fit.family.write(fit, scratch)
            write_intervals(fit, scratch)
            if bids:
                make_derivative(fit, scratch)
        summary["seconds"] = _rounded(fit.seconds | seconds)


def write_report(fit: Fit, out: OutputFolder) -> None:
    """Add the report to a folder that holds the fit."""
    changes: dict = {}
    with timed() as seconds, out.adding(changes) as scratch:
        with stage("reporting"):
            fit.report(scratch / REPORT)
        changes["seconds"] = _rounded(seconds) | out.summary().get("seconds", {})


def _rounded(seconds: dict[str, float]) -> dict[str, float]:
    return {name: round(value, 3) for name, value in seconds.items()}
