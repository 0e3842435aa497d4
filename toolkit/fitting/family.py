"""What the toolkit needs to know about a family of models, and where it finds each family."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
import xarray as xr
from torch import Tensor

from voxelzoo.data import Data, Images, Maps
from voxelzoo.fitting import plain
from voxelzoo.inference.closed_form import ClosedForm
from voxelzoo.inference.svi import StochasticVI
from voxelzoo.models import TFA, FunctionalSystems, Model, Parcellation
from voxelzoo.models.checks import InputError, require_instance
from voxelzoo.models.study import Study
from voxelzoo.results import Fit, Layout
from voxelzoo.results.components import Components

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_registered: dict[type[Model], Family] = {}

_PACKAGES = {Parcellation: "parcellation", FunctionalSystems: "systems", TFA: "tfa"}


class Prepared(NamedTuple):
    """A model with its settings fitted to some data, that data as tensors, and what was noticed."""

    model: Any
    study: Study
    layout: Layout
    notes: list[str]


class Family:
    """Joins a kind of model to data containers, labelled results, files and figures.

    As it stands it suits any `Model`. A subclass adds what it can, and is made known by `vz.register`.
    """

    title: ClassVar[str] = "Model"
    score: ClassVar[str] = ""
    """What `held_out` measures, in a few words."""
    start: ClassVar[str] = ""
    """A sentence on what a start has done already, which `compare` prints."""
    takes: ClassVar[tuple[type[Data], ...]] = (Maps, Images)
    simulate: ClassVar[staticmethod] = staticmethod(plain.simulate)
    """Takes the model, `given` and the family's own options. Gives data and the truth behind it."""
    methods: ClassVar[dict[str, type[StochasticVI]]] = {"svi": StochasticVI}
    """The methods besides "closed-form"."""

    def engine(self, model: Any) -> type[ClosedForm] | None:
        """The closed-form engine, if there is one. It is asked in turn whether it applies to the model."""
        return None

    def memory(self, model: Any, data: Any) -> float:
        """Roughly the most bytes that a fit will hold, from sizes alone."""
        return 16.0 * sum(map(np.prod, plain.study_of(data)[1].shapes))

    def prepare(self, model: Any, data: Any, earlier: Fit | None = None) -> Prepared:
        """Turn data into tensors. New data for `transform` is lined up with the `earlier` fit's."""
        return Prepared(model, *plain.study_of(data), [])

    def posterior(self, model: Any, guide: Any, layout: Any, earlier: Fit | None = None) -> xr.Dataset:
        """Posterior summaries with named dimensions. The sites and parameters that it lacks are added.

        Those with a value per subject and location are lazy. New data keeps the labels of the `earlier` fit.
        """
        return xr.Dataset()

    def group_sites(self, fit: Fit) -> tuple[str, ...]:
        """The Pyro sites behind the group-level quantities. They come first in the model and the guide."""
        return ()

    def draws(self, fit: Fit, sites: Mapping[str, Tensor], n_draws: int) -> xr.Dataset:
        """The group-level quantities along `draw`, given draws of `group_sites` from guide or prior."""
        return xr.Dataset()

    def diagnose(self, fit: Fit, data: Any) -> dict[str, Any]:
        """Figures on how far a finished fit can be trusted, as plain values. They may need the data."""
        return {}

    def cautions(self, fit: Fit) -> Iterator[str]:
        """What the user should be warned of in a finished fit."""
        return iter(())

    def write(self, fit: Fit, folder: Path) -> None:
        """Write the family's own tables and maps."""

    def figures(self, fit: Fit) -> Iterator[tuple[str, Figure]]:
        """The family's own figures, with their titles."""
        return iter(())

    def components(self, fit: Fit) -> Components | None:
        """The parcels, systems or sources, for the report's interactive view."""
        return None

    def describe(self, fit: Fit) -> tuple[str, list[str]]:
        """A paragraph on this fit's model and preprocessing for a methods section, and the works it cites."""
        return f"The data were modelled by the Pyro program {fit.model!r}.", []

    def site_dims(self, fit: Fit) -> dict[str, tuple[str, ...]]:
        """The axes of the family's Pyro sample sites, by their names without the subject's number."""
        return {}

    def sample_space(self, model: Any) -> str:
        """What the model gives a density to, in words. ELBOs can be compared only if this is the same."""
        return "the values as they were given"

    def split(self, data: Any) -> tuple[Data, Data]:
        """A part to fit and a part to hold out. Raises `InputError` if the data has nothing to spare."""
        raise InputError("The model's family has no way to split the data.")

    def held_out(self, fit: Fit, train: Any, test: Any) -> float:
        """How well a fit of `train` predicts `test`. It is higher if better, and suits every variant."""
        return np.nan

    def agreement(self, fit: Fit, other: Fit) -> float:
        """How alike the answers of two fits to the same data are. It is 1 if they are the same."""
        return np.nan


_NO_FAMILY = Family()


def register(kind: type[Model], family: Family) -> None:
    """Give a class of models, and its subclasses, a family with maps, figures or scores of its own."""
    if not (isinstance(kind, type) and issubclass(kind, Model)):
        raise InputError(f"A family is registered for a subclass of Model, got {kind!r}.")
    require_instance("family", family, Family)
    _registered[kind] = family


def family_of(model: Model, data: Data | None = None) -> Family:
    """The family of a model, which must take this kind of data."""
    if not isinstance(model, Model):
        known = ", ".join(kind.__name__ for kind in _PACKAGES)
        raise InputError(f"Expected a model ({known}, or your own Model), got {model!r}.")
    family = next(filter(None, map(_own_family, type(model).__mro__)), _NO_FAMILY)
    if data is not None and not isinstance(data, family.takes):
        wanted = " or ".join(f"vz.{kind.__name__}" for kind in family.takes)
        raise InputError(f"{type(model).__name__} takes {wanted}, got {type(data).__name__}.")
    return family


def import_families() -> None:
    """Define every built-in record, so that a saved fit can name them."""
    for kind in _PACKAGES:
        _own_family(kind)


def _own_family(kind: type) -> Family | None:
    if kind in _PACKAGES and kind not in _registered:
        return import_module(f"voxelzoo.{_PACKAGES[kind]}.family").FAMILY
    return _registered.get(kind)
