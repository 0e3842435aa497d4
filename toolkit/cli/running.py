"""The way from a model and files to an output folder, which may hold a result or a checkpoint already."""

import os
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from voxelzoo.cli.cluster import connected
from voxelzoo.cli.foresight import names_at_stake
from voxelzoo.cli.request import difference, named_files, request
from voxelzoo.data import Data
from voxelzoo.files.output import CHECKPOINT, FIT, REPORT, OutputFolder, reserved
from voxelzoo.files.stages import stage, timed
from voxelzoo.fitting.checkpoints import Checkpoint, require_checkpoint_or_nothing
from voxelzoo.fitting.run import fit
from voxelzoo.inference.cluster import Cluster
from voxelzoo.inference.subjects import Workers
from voxelzoo.models import Model
from voxelzoo.models.checks import InputError, require_positive
from voxelzoo.reports.folder import write_report, write_result
from voxelzoo.results import Fit, load


def run(arguments: Namespace) -> Fit:
    """Read, fit and write. What is finished is safe on disk before the next step begins."""
    require_positive("The time between checkpoints", arguments.checkpoint_every, or_zero=True)
    bids = arguments.bids
    with timed(not arguments.quiet), taken(arguments) as out, ExitStack() as cluster:
        with stage("starting"):
            model, options = arguments.model(arguments), arguments.options(arguments)
            finished = _finished_fit(arguments, out)
            client = cluster.enter_context(connected(arguments))
        with (Workers() if client is None else Cluster(client)).in_charge():
            with stage("reading"):
                data = arguments.data(arguments)
            out.spare(data.inputs)
            data.provenance["command"] = asked = request(arguments, model, data)
        if finished and (cause := difference(finished, asked)):
            raise InputError(f"{out.path} holds another, finished fit. {cause} Pass --overwrite.")
        result = finished or _fit_and_write(arguments, out, model, data, options | {"client": client})
        if arguments.resample and result.intervals is None:
            with stage("resampling"):
                from voxelzoo.resampling.run import resample_or_warn

                resample_or_warn(result, data, client=client)
            write_result(result, out, bids)
        elif ("dataset_description.json" in out.summary()["outputs"]) != bids:
            write_result(result, out, bids)
        cluster.close()
        if not arguments.no_report and not (out.path / REPORT).exists():
            _report(result, out)
    if not arguments.quiet:
        print(
            result, f"Maps: {out.path}" if arguments.no_report else f"Report: {out.path / REPORT}", sep="\n"
        )
    return result


@contextmanager
def taken(arguments: Namespace) -> Iterator[OutputFolder]:
    """The output folder, unless it holds a result or an unfinished fit that the flags do not give up."""
    willing = arguments.overwrite or getattr(arguments, "resume", False)
    with reserved(arguments.out, overwrite=True) as out:
        out.spare(named_files(arguments))
        require_checkpoint_or_nothing(out.path / CHECKPOINT)
        if (out.path / CHECKPOINT).exists() and not willing:
            raise InputError(
                f"{out.path} holds an unfinished fit. Pass --resume to carry on, or --overwrite."
            )
        with reserved(arguments.out, willing):
            yield out


def _finished_fit(arguments: Namespace, out: OutputFolder) -> Fit | None:
    """The fit that `--resume` finds, if nothing is left of it to fit."""
    if arguments.overwrite or (out.path / CHECKPOINT).exists() or not (summary := out.summary()):
        return None
    if FIT not in summary["outputs"]:
        raise InputError(f"{out.path} holds another command's result. Choose another folder, or --overwrite.")
    return load(out.path / FIT)


def _fit_and_write(
    arguments: Namespace, out: OutputFolder, model: Model, data: Data, options: dict[str, Any]
) -> Fit:
    bids = arguments.bids
    out.require_free(names_at_stake(out.path, model, data.subjects, not arguments.no_report, bids))
    inputs = data.provenance["command"]["data"]
    checkpoint = Checkpoint(
        out.path / CHECKPOINT, arguments.checkpoint_every, afresh=not arguments.resume, inputs=inputs
    )
    names = ("method", "seed", "restarts", "max_iter", "spread", "device")
    settings = {name: getattr(arguments, name) for name in names} | options
    result = fit(model, data, checkpoint=checkpoint, progress=not arguments.quiet, **settings)
    try:
        write_result(result, out, bids)
    except OSError:
        raise
    except Exception as error:
        result.save(rescued := out.path / f"rescued-{os.urandom(4).hex()}.nc")
        kind = InputError if isinstance(error, InputError) else OSError
        raise kind(f"The maps were not written: {error} The fit is in {rescued}, for vz.load.") from error
    checkpoint.path.unlink(missing_ok=True)
    return result


def _report(result: Fit, out: OutputFolder) -> None:
    try:
        write_report(result, out)
    except Exception as error:
        cause = " ".join(f"{type(error).__name__}: {error}".split())
        raise OSError(
            f"The fit and its maps are in {out.path}, but the report failed, and --resume tries it again. "
            f"{cause:.300}"
        ) from error
