"""Normal data around s·loc, where the strength s has a gamma prior with mean 1 and is integrated out.

With a = locᵀy/σ² and ρ = ‖loc‖²/σ², the posterior of t = s√ρ is proportional to t^(α−1) exp(z t − t²/2),
where z = (a − α)/√ρ. So everything depends on the data through z alone. For α = 1 that is a truncated
normal. For other α its integral I(z) and its moments are tabulated.
"""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from pyro.distributions import Gamma, TorchDistribution, constraints
from torch import Tensor
from torch.special import erfcx

_REACH, _DENSITY = 12, 64
"""The table runs over asinh(z) from −12 to 12, with 64 points per unit. Beyond that it is a straight line."""


class Strength:
    """The prior Gamma(α, α). Without `shape` it is exponential, for which nothing is tabulated."""

    def __init__(self, shape: Tensor | None = None) -> None:
        self.shape = torch.ones((), dtype=torch.float64) if shape is None else shape.double()
        self.table = None if shape is None else _tabulate(self.shape)

    def posterior(self, projection: Tensor, energy: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
        """log E[exp(s a − s² ρ/2)], and the posterior ⟨s⟩, ⟨s²⟩ and, if tabulated, ⟨log s⟩. In float64."""
        alpha = self.shape
        root = energy.clamp(min=1e-12).sqrt()
        z, log_root = (projection - alpha) / root, root.log()
        if self.table is None:
            (log_integral, mean, square), log = _truncated(z), None
        else:
            log_integral, log_mean, log_square, log = _interpolate(self.table, z)
            mean, square, log = log_mean.exp(), log_square.exp(), log - log_root
        constant = alpha * alpha.log() - alpha.lgamma()
        return (
            log_integral + z.relu() ** 2 / 2 - alpha * log_root + constant,
            mean / root,
            square / root**2,
            log,
        )


class ScaledNormal(TorchDistribution):
    """y = s·loc + scale·ε, with one strength s for the whole vector. Entries that are NaN are left out.

    Args:
        loc: (..., N)
        scale: The noise's standard deviation, a single number.
        strength: The prior of s.
    """

    arg_constraints: ClassVar[dict] = {}
    support = constraints.real_vector

    def __init__(self, loc: Tensor, scale: Tensor, strength: Strength) -> None:
        self.loc, self.scale, self.strength = loc, scale, strength
        super().__init__(loc.shape[:-1], loc.shape[-1:], validate_args=False)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "ScaledNormal":
        return ScaledNormal(self.loc.expand(*batch_shape, -1), self.scale, self.strength)

    @torch.no_grad()
    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        loc, alpha = self.loc.expand(self.shape(torch.Size(sample_shape))), self.strength.shape
        strength = Gamma(alpha, alpha).sample((*loc.shape[:-1], 1)).to(loc)
        return strength * loc + self.scale * torch.randn_like(loc)

    def log_prob(self, value: Tensor) -> Tensor:
        present, scale = ~value.isnan(), self.scale.double()
        value, loc = value.double().where(present, 0) / scale, self.loc.double() / scale
        noise = -value.square().sum(-1) / 2 - present.sum(-1) * (scale.log() + math.log(2 * math.pi) / 2)
        signal, *_ = self.strength.posterior((loc * value).sum(-1), (loc.square() * present).sum(-1))
        return (noise + signal).to(self.loc.dtype)


def _truncated(z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For α = 1: log I − max(z, 0)²/2, ⟨t⟩ and ⟨t²⟩. Far below 0, where they cancel, by their limits."""
    above = z > 0
    tail, damping = erfcx(torch.where(above, z, -z) / math.sqrt(2)), (-(z.relu() ** 2) / 2).exp()
    integral = math.sqrt(math.pi / 2) * torch.where(above, 2 - tail * damping, tail)
    mean, far = z + damping / integral, z.clamp(max=-100)
    limit = -1 / (far + 2 / far)
    square = torch.where(z < -100, 2 * limit / -(far + 3 / far), 1 + z * mean)
    return integral.log(), torch.where(z < -100, limit, mean), square


def _tabulate(alpha: Tensor) -> Tensor:
    """log I − max(z, 0)²/2, log⟨t⟩, log⟨t²⟩ and ⟨log t⟩, by the trapezoid rule around the mode of log t.

    The nodes spread like sinh, because the lower tail is long when α is small. Gives (4, point).
    """
    options: dict[str, Any] = {"dtype": torch.float64, "device": alpha.device}
    z = torch.linspace(-_REACH, _REACH, 2 * _REACH * _DENSITY + 1, **options).sinh().unsqueeze(-1)
    node, spacing = torch.linspace(-7, 3, 101, **options), 0.1
    far = ((z**2 + 4 * alpha).sqrt() + z.abs()) / 2
    mode = torch.where(z > 0, far, alpha / far)
    width = (mode**2 + alpha).rsqrt()
    shift = width * node.sinh()
    excess = shift.clamp(max=30).expm1()
    weight = (alpha * (shift - excess) - (mode * excess) ** 2 / 2).clamp(min=-200).exp() * node.cosh()
    total = weight.sum(-1, keepdim=True)
    mean, square, log = (
        (weight * f).sum(-1, keepdim=True) / total for f in (1 + excess, (1 + excess) ** 2, shift)
    )
    peak = alpha * mode.log() + torch.where(z > 0, -((alpha / mode) ** 2) / 2, z * mode - mode**2 / 2)
    columns = [
        peak + (total * width * spacing).log(),
        (mode * mean).log(),
        (mode**2 * square).log(),
        mode.log() + log,
    ]
    return torch.cat(columns, dim=1).T.contiguous()


def _interpolate(table: Tensor, z: Tensor) -> list[Tensor]:
    position = (z.asinh() + _REACH) * _DENSITY
    below = position.detach().nan_to_num(0).clamp(0, table.shape[1] - 2).long()
    fraction = position - below
    return [row.take(below) + fraction * row.diff().take(below) for row in table]
