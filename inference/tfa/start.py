"""A greedy start: take, again and again, the candidate source that explains most of what is left."""

import math

import torch

from voxelzoo.guides.tfa import SourceFactors
from voxelzoo.inference.starts import subsample
from voxelzoo.inference.tfa.bound import ReducedImages
from voxelzoo.models import TFA

_CENTRES_PER_SOURCE = 20
_LOCATIONS_PER_SOURCE = 100


def greedy_sources(model: TFA, images: ReducedImages) -> SourceFactors:
    """Sources chosen by orthogonal least squares, from random centres at three widths."""
    everywhere = torch.arange(len(images.coordinates), device=images.values.device)
    locations = subsample(everywhere, max(_LOCATIONS_PER_SOURCE * model.n_sources, 2000))
    places = subsample(images.coordinates[locations], max(_CENTRES_PER_SOURCE * model.n_sources, 200))
    _, log_width_prior, _ = model.prior.distributions(places)
    centre = places.repeat(3, 1)
    log_width = (
        log_width_prior.mean + log_width_prior.stddev * places.new_tensor([-1, 0, 1])
    ).repeat_interleave(len(places))
    values, dtype = images.values[:, locations], images.values.dtype
    candidates = model.shape.images(
        images.coordinates[locations].to(dtype), centre.to(dtype), log_width.to(dtype)
    )
    chosen = _select(candidates, values, model.n_sources)
    centre, log_width = centre[chosen], log_width[chosen]
    return SourceFactors().replace(
        centre_mean=centre,
        centre_log_precision=(math.log(1000) - log_width).unsqueeze(-1).expand_as(centre),
        log_width_mean=log_width,
        log_width_log_precision=torch.full_like(log_width, math.log(400)),
    )


def _select(candidates: torch.Tensor, values: torch.Tensor, n_sources: int) -> list[int]:
    """Indices into `candidates` (candidate, location) that together explain `values` (image, location)."""
    candidates = candidates / candidates.norm(dim=1, keepdim=True)
    projection, remaining = candidates @ values.T, torch.ones_like(candidates[:, 0])
    basis, chosen = candidates[:0], list[int]()
    for _ in range(n_sources):
        explained = projection.square().sum(1) / remaining.clamp(min=0.01)
        explained[chosen] = -1
        chosen.append(int(explained.argmax()))
        direction = candidates[chosen[-1]] - (basis @ candidates[chosen[-1]]) @ basis
        direction /= direction.norm().clamp(min=1e-3)
        basis, share = torch.cat([basis, direction.unsqueeze(0)]), candidates @ direction
        projection -= torch.outer(share, values @ direction)
        remaining -= share**2
    return chosen
