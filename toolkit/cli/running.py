"""The way from a model and files to an output folder, which may hold a result or a checkpoint already."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial

from voxelzoo.cli.cluster import connected
from voxelzoo.files.output import CHECKPOINT, check_folder
from voxelzoo.fitting.checkpoints import Checkpoint
from voxelzoo.fitting.run import fit
from voxelzoo.inference.cluster import Cluster
from voxelzoo.inference.subjects import Workers
from voxelzoo.models.checks import InputError
from voxelzoo.resampling.run import resample_or_warn
from voxelzoo.results import Fit, load


def run(arguments: Namespace) -> Fit:
    """Read, fit and write."""
    model, options = arguments.model(arguments), arguments.options(arguments)
    out, checkpoint = arguments.out, Checkpoint(arguments.out / CHECKPOINT, arguments.checkpoint_every)
    check_folder(out, arguments.overwrite or arguments.resume)
    unfinished = checkpoint.path.exists()
    if unfinished and not (arguments.overwrite or arguments.resume):
        raise InputError(f"{out} holds an unfinished fit. Pass --resume to carry on, or --overwrite.")
    finished = arguments.resume and not (unfinished or arguments.overwrite) and (out / "fit.nc").exists()
    with connected(arguments) as client:
        with (Workers() if client is None else Cluster(client)).in_charge():
            data = arguments.data(arguments)
        if not arguments.resume:
            checkpoint.path.unlink(missing_ok=True)
        names = ("method", "seed", "restarts", "max_iter", "spread", "device")
        settings = {name: getattr(arguments, name) for name in names} | options
        fitter = partial(fit, model, data, client=client, progress=not arguments.quiet, **settings)
        result = (
            _confirmed(load(out / "fit.nc"), fitter, arguments) if finished else fitter(checkpoint=checkpoint)
        )
        if getattr(arguments, "resample", False) and result.intervals is None:
            resample_or_warn(result, data, client=client, progress=not arguments.quiet)
            finished = False
    if not finished:
        result.write(out, overwrite=arguments.overwrite or arguments.resume)
        checkpoint.path.unlink(missing_ok=True)
    if not arguments.quiet:
        print(f"{result}\nReport: {out / 'report.html'}")
    return result


def _confirmed(result: Fit, fitter: Callable[..., Fit], arguments: Namespace) -> Fit:
    """A finished result, if it is what the command would have made."""
    try:
        for name, then in ({"method": result.method} | result.settings.contents()).items():
            if (now := getattr(arguments, name, None)) not in (None, then):
                raise InputError(f"It has {name} {then}, not {now}.")
        fitter(start=result, restarts=1, max_iter=0, progress=False)
    except InputError as error:
        raise InputError(f"{arguments.out} holds another, finished fit. {error} Pass --overwrite.") from error
    return result
