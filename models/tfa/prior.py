"""The priors of sources and weights, and their defaults for a mask."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, fields
from numbers import Real
from statistics import fmean
from typing import ClassVar, Self

import torch
from pyro.distributions import Distribution, Normal
from torch import Tensor

from voxelzoo.models.checks import InputError, require_positive
from voxelzoo.models.parts import Part
from voxelzoo.models.tfa.locations import reach


class SourcePrior(Part):
    """Normal priors on sources and weights. The fit scales what is left as None to the data.

    Override `distributions` for other priors of the sources.

    Attributes:
        centre_mean: In mm. By default the middle of the mask.
        centre_sd: In mm. By default the spread of the mask.
        log_width_mean: The log of mm². By default the sources just about tile the mask.
        weight_mean: In the units of the scaled data, as is `weight_sd`.
        weight_sd: By default each subject's is estimated.
    """

    free_methods: ClassVar[tuple[str, ...]] = ("scaled_to",)

    _: KW_ONLY
    centre_mean: tuple[float, ...] | None = None
    centre_sd: float | None = None
    log_width_mean: float | None = None
    log_width_sd: float = 1.0
    weight_mean: float = 0.0
    weight_sd: float | None = None

    def __post_init__(self) -> None:
        for name in (own.name for own in fields(SourcePrior)):
            value = getattr(self, name)
            if value is None and name not in ("log_width_sd", "weight_mean"):
                continue
            if name.endswith("_sd"):
                require_positive(name, value)
            elif name != "centre_mean":
                setattr(self, name, _finite(name, value))
            elif isinstance(value, Real):
                raise InputError(f"centre_mean must have a number for each axis, got {value!r}.")
            else:
                self.centre_mean = tuple(_finite("Each item of centre_mean", item) for item in value)

    def scaled_to(self, masks: Sequence[Tensor], n_sources: int) -> Self:
        """A copy with the sources' priors filled in, for each subject's coordinates (location, axis)."""
        variances, means, radii = zip(
            *((*torch.var_mean(mask, 0, correction=0), reach(mask, n_sources)) for mask in masks), strict=True
        )
        between, middle = torch.var_mean(torch.stack(means), 0, correction=0)
        if self.centre_mean is not None and len(self.centre_mean) != len(middle):
            raise InputError(f"centre_mean has {len(self.centre_mean)} axes, the locations {len(middle)}.")
        defaults = {
            "centre_mean": tuple(middle.tolist()),
            "centre_sd": float((torch.stack(variances) + between).mean().sqrt()),
            "log_width_mean": math.log(0.6 * fmean(radii) ** 2),
        }
        return self.replace(
            **{name: value for name, value in defaults.items() if getattr(self, name) is None}
        )

    def distributions(self, like: Tensor) -> tuple[Distribution, Distribution]:
        """The priors of a centre (axis,) and a log width, in the dtype and device of `like`."""
        return (
            Normal(like.new_tensor(self.centre_mean), self.centre_sd),
            Normal(like.new_tensor(self.log_width_mean), self.log_width_sd),
        )


def _finite(name: str, value: object) -> float:
    if not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, got {value!r}.")
    return float(value)
