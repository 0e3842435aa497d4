"""Where to put sources: at the start, or in place of one that does little."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from voxelzoo.inference.starts import kmeans, thin
from voxelzoo.inference.tfa.sketch import Sketch
from voxelzoo.inference.tfa.state import IndependentNormals, by_parameter, n_axes
from voxelzoo.models import TFA

_RELATIVE_LOG_WIDTHS = (-1.2, 0.0, 1.2)
_PLACES_PER_SOURCE = 40
_FEWEST_PLACES = 600


class Candidates:
    """Sources at each cell of a sketch and at a few widths, for orthogonal least squares.

    Attributes:
        parameters: (width, place, parameter)
        residual: What the sources that were taken leave of the sketch's values. (row, cell)
    """

    def __init__(self, model: TFA, sketch: Sketch, taken: Tensor | None = None) -> None:
        self.model, self.sketch = model, sketch
        cells = torch.arange(len(sketch.counts), device=sketch.counts.device)
        self.cells = thin(cells, max(_PLACES_PER_SOURCE * model.n_sources, _FEWEST_PLACES))
        places = sketch.coordinates[self.cells]
        self.parameters = torch.stack([_placed(model, places, wider) for wider in _RELATIVE_LOG_WIDTHS])
        self.images = torch.cat([self._unit_images(own) for own in self.parameters.flatten(0, 1).split(128)])
        self.basis = self.images[:0] if taken is None else torch.linalg.qr(self._unit_images(taken).T)[0].T
        self.residual = sketch.values - sketch.values @ self.basis.T @ self.basis
        self.projection = self.images @ self.residual.T
        self.novelty = 1 - (self.images @ self.basis.T).square().sum(1)

    def explained(self) -> Tensor:
        """The sum of squares that each candidate would take from the residual. (width, place)"""
        explained = self.projection.norm(dim=1).square() / self.novelty.clamp(min=0.01)
        return explained.where(self.novelty > 1e-4, -1).reshape(self.parameters.shape[:2])

    def take(self, index: int) -> Tensor:
        """Add a candidate to the sources, by its index in the flattened `explained`. Gives its parameters."""
        direction = self.images[index] - self.basis @ self.images[index] @ self.basis
        direction /= direction.norm().clamp(min=1e-3)
        share, weight = self.images @ direction, self.residual @ direction
        self.basis = torch.cat([self.basis, direction.unsqueeze(0)])
        self.residual.addr_(weight, direction, alpha=-1)
        self.projection.addr_(share, weight, alpha=-1)
        self.novelty -= share**2
        return self.parameters.flatten(0, 1)[index]

    def _unit_images(self, parameters: Tensor) -> Tensor:
        values = self.sketch.values
        images = self.model.shape.at(self.sketch.coordinates.to(values), parameters.to(values))
        return torch.nn.functional.normalize(images * self.sketch.counts.sqrt().to(values), dim=1)


def greedy(model: TFA, sketch: Sketch) -> Tensor:
    """Again and again, the candidate that explains most of what is left. (source, parameter)"""
    candidates = Candidates(model, sketch)
    return torch.stack(
        [candidates.take(int(candidates.explained().argmax())) for _ in range(model.n_sources)]
    )


def hotspot(model: TFA, sketch: Sketch) -> Tensor:
    """Again and again, a source of the best width at the peak of the residual's root mean square image.

    That is the mean image if the mean is large, and the image of standard deviations for centred data.
    """
    candidates, chosen = Candidates(model, sketch), []
    free = torch.ones_like(candidates.cells, dtype=torch.bool)
    for _ in range(model.n_sources):
        place = int((candidates.residual.norm(dim=0)[candidates.cells] * free).argmax())
        free[place] = False
        chosen.append(candidates.take(int(candidates.explained()[:, place].argmax()) * len(free) + place))
    return torch.stack(chosen)


def k_means(model: TFA, sketch: Sketch) -> Tensor:
    """Sources of the prior's width that tile the mask, whatever the images are."""
    return _placed(model, kmeans(sketch.coordinates, model.n_sources), 0.0)


STARTS: dict[str, Callable[[TFA, Sketch], Tensor]] = {
    "greedy": greedy,
    "hotspot": hotspot,
    "k-means": k_means,
}


def best_addition(model: TFA, residual: Sketch, sources: Tensor) -> tuple[Tensor, float]:
    """The candidate (1, parameter) that explains most of what some sources leave, and how much that is."""
    candidates = Candidates(model, residual, sources)
    explained, index = candidates.explained().flatten().max(0)
    return candidates.take(int(index)).unsqueeze(0), float(explained)


def narrow_factors(model: TFA, parameters: Tensor) -> IndependentNormals:
    """Factors around some sources' parameters, with SDs that are small beside the sources."""
    axes, tensor = n_axes(model), parameters.new_tensor
    log_precision = by_parameter(model, tensor(math.log(1000)), tensor(math.log(400))).repeat(
        len(parameters), 1
    )
    log_precision[:, :axes] -= parameters[:, axes:].mean(1, keepdim=True)
    return IndependentNormals(parameters, log_precision)


def _placed(model: TFA, centres: Tensor, wider: float) -> Tensor:
    """Parameters of sources at `centres`, with a log width `wider` prior SDs above the prior's mean."""
    assert model.prior.log_width_mean is not None
    log_width = model.prior.log_width_mean + wider * min(model.prior.log_width_sd, 1)
    n_widths = math.prod(model.shape.widths(centres.shape[1]))
    return torch.cat([centres, centres.new_full((len(centres), n_widths), log_width)], 1)
