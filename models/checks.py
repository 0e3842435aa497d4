"""The library's error and warnings, and checks of settings that raise the error."""

import math
from collections.abc import Collection
from numbers import Integral, Real


class InputError(ValueError):
    """Data, a file or a setting cannot be used. The message names the cause."""


class NumericalError(ArithmeticError):
    """A fit lost its footing: its ELBO is not finite, or a solve failed."""


class InputWarning(UserWarning):
    """The input was usable, but something in it was left out or looks wrong."""


class ConvergenceWarning(UserWarning):
    """A fit stopped before it converged, or lost one of its restarts."""


def require_count(name: str, value: object, minimum: int = 1) -> None:
    """Refuse anything but a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, got {value!r}.")


def require_positive(name: str, value: object, *, or_zero: bool = False, at_most: float = math.inf) -> None:
    """Refuse anything but a finite number above zero."""
    number = float(value) if isinstance(value, Real) else math.nan
    if not (math.isfinite(number) and 0 <= number <= at_most and (number > 0 or or_zero)):
        lower = "of at least 0" if or_zero else "above 0"
        upper = f" and at most {at_most:g}" if math.isfinite(at_most) else ""
        raise InputError(f"{name} must be a number {lower}{upper}, got {value!r}.")


def require_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Refuse anything but one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}.")


def require_instance(name: str, value: object, kind: type) -> None:
    """Refuse anything but an instance of `kind`."""
    if not isinstance(value, kind):
        hint = f" Write {value.__name__}(), with parentheses." if isinstance(value, type) else ""
        received = "a class" if hint else type(value).__name__
        raise InputError(f"{name} must be of type {kind.__name__}, got {received}.{hint}")
