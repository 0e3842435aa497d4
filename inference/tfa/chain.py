"""The weights' prior as a Gauss-Markov chain over images, and their best factors under it."""

from typing import NamedTuple, Self

import torch
from scipy.linalg import solveh_banded
from torch import Tensor

from voxelzoo.inference.tfa.state import IndependentNormals
from voxelzoo.models import TFA
from voxelzoo.models.tfa.data import SubjectImages
from voxelzoo.models.tfa.weights import Weights


class Chain(NamedTuple):
    """Each source's weights are normal around `mean` (image, source), with the precision τQ over images.

    Q is tridiagonal. It is the identity, as in eq. S1 of Manning et al. (2014), if `link` (image, 1) is None.
    """

    mean: Tensor
    link: Tensor | None

    @classmethod
    def of(cls, model: TFA, part: Weights, subject: SubjectImages) -> Self:
        """The prior under a part that has this subject alone."""
        plain = model.noise_variance.new_full((subject.n_images, model.n_sources), model.prior.weight_mean)
        link = part.links(subject, 0)
        return cls(part.means(plain, subject, 0), None if link is None else link.unsqueeze(-1))

    def squares(self, q: IndependentNormals) -> float:
        """Σ_sources ⟨(w − mean)ᵀ Q (w − mean)⟩"""
        deviation, variance = q.mean - self.mean, q.variance
        if self.link is None:
            return float((deviation.square() + variance).sum())
        innovation = deviation - self.link * deviation.roll(1, 0)
        expected = innovation.square() + variance + self.link**2 * variance.roll(1, 0)
        return float((expected / (1 - self.link**2)).sum())

    def log_determinant(self) -> float:
        """Σ_sources log |Q|"""
        return 0.0 if self.link is None else -self.mean.shape[1] * float((-(self.link**2)).log1p().sum())

    def posterior(self, variance: float, gram: Tensor, projection: Tensor) -> IndependentNormals:
        """The best independent normals, given 1/τ, A/σ² (source, source) and Y⟨F⟩ᵀ/σ² (image, source).

        Their precisions are A_kk/σ² + τQ_nn, and their means are mean + D, where D A/σ² + τQD is what the
        prior's mean leaves of Y⟨F⟩ᵀ/σ². Along each eigenvector of A, that is a tridiagonal system.
        """
        left = projection - self.mean @ gram
        if self.link is None:
            precision = gram + torch.eye(len(gram)).to(gram) / variance
            mean = self.mean + torch.linalg.solve(precision, left, left=False)
            return IndependentNormals(mean, precision.diagonal().log().expand_as(mean))
        own = 1 / (1 - self.link**2) / variance
        diagonal, above = own + (self.link**2 * own).roll(-1, 0), -self.link * own
        values, vectors = torch.linalg.eigh(gram)
        bands = torch.stack([above.expand_as(left), diagonal + values.clamp(min=0)]).mT.flatten(1)
        solved = solveh_banded(bands.cpu(), (left @ vectors).T.flatten().cpu(), check_finite=False)
        change = left.new_tensor(solved).reshape(len(gram), -1).T @ vectors.T
        return IndependentNormals(self.mean + change, (diagonal + gram.diagonal()).log())
