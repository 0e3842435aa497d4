"""`voxelzoo compare`."""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import product
from typing import Any

import voxelzoo as vz
from voxelzoo.cli.common import SEVERAL
from voxelzoo.files.stages import stage


def add_to(commands: Any, families: Sequence[Any]) -> None:
    """Add the command, which takes the arguments of any family's own."""
    summary = "compare models and methods on one data set"
    nested = commands.add_parser("compare", help=summary, description=f"{summary.capitalize()}.")
    inner = nested.add_subparsers(title="families", metavar="FAMILY", required=True)
    for family in families:
        family.add_to(inner)
    for command in inner.choices.values():
        command.set_defaults(run=partial(_run, command))
        add = command.add_argument_group("what to compare").add_argument
        add("--methods", **SEVERAL, choices=command.get_default("known_methods"), help="(closed-form svi)")
        add(
            "--vary",
            action="append",
            default=[],
            metavar="OPTION=A,B",
            help="an option of the model and its values, such as k=5,10 or cocluster=no,yes; may be repeated",
        )
        add("--no-held-out", action="store_true", help="skip the second fit that gives a held-out score")


def _run(command: ArgumentParser, arguments: Namespace) -> None:
    from voxelzoo.cli.running import taken
    from voxelzoo.files.output import CHECKPOINT, SUMMARY

    models = {name: arguments.model(variant) for name, variant in _variants(command, arguments)}
    if len(set(map(repr, models.values()))) < len(models):
        raise vz.InputError("Some values of --vary give the same model. Only options of the model can vary.")
    with taken(arguments) as out:
        data = arguments.data(arguments)
        out.spare(data.inputs)
        n_fits = len(models) * len(arguments.methods or ("closed-form", "svi"))
        out.require_free(
            [SUMMARY, "comparison.tsv", "comparison.png", *(f"fit-{n + 1}.nc" for n in range(n_fits))]
        )
        with stage("comparing"):
            comparison = vz.compare(
                models if arguments.vary else models[""],
                data,
                arguments.methods,
                held_out=not arguments.no_held_out,
                seed=arguments.seed,
                restarts=1 if arguments.restarts is None else arguments.restarts,
                max_iter=arguments.max_iter,
                device=arguments.device,
                **arguments.options(arguments),
            )
        with stage("writing"):
            comparison.write(arguments.out, arguments.overwrite)
        (out.path / CHECKPOINT).unlink(missing_ok=True)
    if not arguments.quiet:
        print(f"{comparison}\nFigure: {arguments.out / 'comparison.png'}")


def _variants(command: ArgumentParser, arguments: Namespace) -> Iterator[tuple[str, Namespace]]:
    """A name and the arguments for each combination of the values of --vary."""
    for chosen in product(*(list(_settings(command, text)) for text in arguments.vary)):
        changes = {destination: value for _, destination, value in chosen}
        yield " ".join(name for name, _, _ in chosen), Namespace(**(vars(arguments) | changes))


def _settings(command: ArgumentParser, text: str) -> Iterator[tuple[str, str, Any]]:
    option, _, words = text.partition("=")
    actions = {flag.lstrip("-"): action for action in command._actions for flag in action.option_strings}
    if (action := actions.get(option)) is None or not words:
        raise vz.InputError(
            f"--vary takes an option of `{command.prog}` and its values, as in k=5,10; got {text!r}."
        )
    choices = {"no": action.default, "yes": action.const} if action.nargs == 0 else None
    convert: Any = getattr(action, "convert", action.type or str)
    for word in words.split(","):
        try:
            value = choices[word] if choices else convert(word)
            if action.choices and value not in action.choices:
                raise KeyError(word)
        except (KeyError, ValueError) as error:
            known = f" Choose from {', '.join(offer)}." if (offer := choices or action.choices) else ""
            raise vz.InputError(f"--vary: {option} cannot be {word!r}.{known}") from error
        yield f"{option}={word}", action.dest, value
