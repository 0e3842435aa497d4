"""Shapes' images, moments and derivatives, against plain formulas, sampling and autograd."""

import pytest
import torch
from tfa.cases import centre_errors
from torch.func import hessian, jacrev

import voxelzoo as vz
from voxelzoo.inference.randomness import isolated
from voxelzoo.models import TFA, Blob, Ellipsoid, Shape
from voxelzoo.models.tfa.locations import Lattice, Locations, reach


class Cauchy(Shape):
    def images(self, coordinates, centre, log_width):
        distance = (coordinates - centre.unsqueeze(-2)).square().sum(-1)
        return (1 + distance / log_width.exp().unsqueeze(-1)) ** -2


each_shape = pytest.mark.parametrize("shape", [Blob(), Ellipsoid(), Cauchy()], ids=repr)
each_dimension = pytest.mark.parametrize("n_axes", [2, 3])


@pytest.fixture(autouse=True)
def seeded():
    with isolated(0):
        yield


def setting(shape, n_axes):
    """A grid with holes and unequal steps, and two sources' parameters."""
    grid = torch.cartesian_prod(*(torch.arange(5.0).double() * step - 40 for step in (2, 3, 4)[:n_axes]))
    n_widths = n_axes if shape.widths(n_axes) else 1
    parameters = torch.cat([4 * torch.rand(2, n_axes) - 37, 3 + torch.rand(2, n_widths)], 1).double()
    return grid[torch.randperm(len(grid))[:20]], parameters


def test_an_ellipsoid_has_a_width_along_each_axis():
    widths, places = torch.tensor([[4.0, 9.0]]), torch.tensor([[1.0, 1], [3, 1], [1, 4], [3, 4]])
    images = Ellipsoid().images(places, torch.ones(1, 2), widths.log())
    torch.testing.assert_close(images, torch.tensor([[0.0, -1, -1, -2]]).exp())
    blob = Blob().images(places, torch.ones(1, 2), widths[:, 0].log())
    torch.testing.assert_close(blob, (torch.tensor([[0.0, -4, -9, -13]]) / 4).exp())


@each_shape
@each_dimension
@pytest.mark.parametrize("kind", [Locations, Lattice])
def test_moments_are_those_of_draws(shape, n_axes, kind):
    coordinates, mean = setting(shape, n_axes)
    sd = (0.5 + torch.rand_like(mean)) * torch.tensor([0.5] * n_axes + [0.2] * (mean.shape[1] - n_axes))
    noise = torch.randn(10_000, *mean.shape)
    draws = shape.at(coordinates, mean + sd * torch.cat([noise, -noise]))
    images, squares = shape.moments(kind(coordinates), mean, sd)
    torch.testing.assert_close(images, draws.mean(0), rtol=0, atol=2e-3)
    torch.testing.assert_close(squares, draws.square().sum(-1).mean(0), rtol=4e-3, atol=0)


@each_shape
@each_dimension
def test_derivatives_are_autograds(shape, n_axes):
    coordinates, parameters = setting(shape, n_axes)
    pull = torch.randn(2, len(coordinates)).double()
    first, second = shape.derivatives(coordinates, parameters, pull)
    for k in range(2):

        def image(own):
            return shape.at(coordinates, own[None])[0]

        bend = hessian(lambda own, k=k: image(own) @ pull[k])(parameters[k])
        torch.testing.assert_close(first[k], jacrev(image)(parameters[k]).T, rtol=0, atol=1e-3)
        torch.testing.assert_close(second[k], bend, rtol=0, atol=1e-3)


def test_only_grids_that_line_up_with_the_axes_are_lattices():
    grid = torch.cartesian_prod(*[torch.arange(12.0).double()] * 3)
    assert isinstance(Locations.of(grid), Lattice)
    assert not isinstance(Locations.of(grid @ torch.linalg.qr(torch.randn(3, 3).double())[0]), Lattice)


def test_the_reach_is_the_radius_of_a_share():
    cube, square = (torch.cartesian_prod(*[torch.arange(side) * 2.0] * n) for side, n in ((30, 3), (150, 2)))
    assert 4 / 3 * torch.pi * reach(cube, 50) ** 3 == pytest.approx(60**3 / 50, rel=0.1)
    assert torch.pi * reach(square, 50) ** 2 == pytest.approx(300**2 / 50, rel=0.1)


def test_a_new_shape_needs_only_its_images():
    model = TFA(3, shape=Cauchy())
    images, truth = vz.simulate(model, images=60, locations=512, noise=0.2)
    assert centre_errors(vz.fit(model, images).posterior, truth).max() < 0.7
