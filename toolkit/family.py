"""What the toolkit needs to know about a family of models, and where it finds each family."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
import xarray as xr
from torch import Tensor

from voxelzoo.containers import Data
from voxelzoo.files.spaces import Space
from voxelzoo.inference.closed_form import ClosedForm
from voxelzoo.inference.engine import Engine
from voxelzoo.inference.svi import StochasticVI
from voxelzoo.models import TFA, FunctionalSystems, Model, Parcellation
from voxelzoo.models.checks import InputError
from voxelzoo.models.records import Record
from voxelzoo.models.study import Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from voxelzoo.results import Fit

_PACKAGES = {Parcellation: "parcellation", FunctionalSystems: "systems", TFA: "tfa"}


class Layout(Record):
    """The names and places behind the axes of a study's tensors.

    Attributes:
        spaces: Where each subject's locations are.
        kept: For each subject, the locations of its space that the study holds.
        shapes: For each subject, the sizes of its data. A fit can only carry on with the same.
    """

    subjects: list[str]
    conditions: list[str]
    spaces: list[Space]
    kept: list[np.ndarray]
    shapes: list[tuple[int, ...]]

    def difference(self, other: Layout) -> str | None:
        """The first thing in which two layouts differ."""
        for name in ("subjects", "conditions", "shapes"):
            if (own := getattr(self, name)) != (others := getattr(other, name)):
                return f"{name} ({own} and {others})"
        same = all(map(Space.matches, self.spaces, other.spaces)) and all(
            map(np.array_equal, self.kept, other.kept)
        )
        return None if same else "locations"


class Prepared(NamedTuple):
    """A model with its settings fitted to some data, that data as tensors, and what was noticed."""

    model: Any
    study: Study
    layout: Layout
    notes: list[str]


class Family:
    """Joins a family's model and engine to data containers, labelled results, files and figures."""

    title: ClassVar[str]
    score: ClassVar[str]
    """What `held_out` measures, in a few words."""
    takes: ClassVar[tuple[type[Data], ...]]
    simulate: ClassVar[staticmethod]
    """Takes the model, `given` and the family's own options. Gives data and the truth behind it."""
    methods: ClassVar[dict[str, type[Engine]]] = {"svi": StochasticVI}
    """The methods besides "closed-form". Each is built from the closed-form engine and its options."""

    def engine(self, model: Any) -> type[ClosedForm]:
        """The closed-form engine of a model."""
        raise NotImplementedError

    def memory(self, model: Any, data: Any) -> float:
        """Roughly the most bytes that a fit will hold, from sizes alone."""
        raise NotImplementedError

    def prepare(self, model: Any, data: Any, earlier: Fit | None = None) -> Prepared:
        """Turn data into tensors. New data for `transform` is lined up with the `earlier` fit's."""
        raise NotImplementedError

    def posterior(self, model: Any, guide: Any, layout: Any, earlier: Fit | None = None) -> xr.Dataset:
        """Posterior summaries with named dimensions. Those with a value per subject and location are lazy.

        The posterior of new data keeps the labels of the `earlier` fit.
        """
        raise NotImplementedError

    def group_sites(self, fit: Fit) -> tuple[str, ...]:
        """The Pyro sites behind the group-level quantities. They come first in the model and the guide."""
        return ()

    def draws(self, fit: Fit, sites: Mapping[str, Tensor], n_draws: int) -> xr.Dataset:
        """The group-level quantities along `draw`, given draws of `group_sites` from guide or prior."""
        raise NotImplementedError

    def cautions(self, fit: Fit) -> Iterator[str]:
        """What the user should be warned of in a finished fit."""
        return iter(())

    def write(self, fit: Fit, folder: Path) -> None:
        """Write the family's own tables and maps."""
        raise NotImplementedError

    def figures(self, fit: Fit) -> Iterator[tuple[str, Figure]]:
        """The family's own figures, with their titles."""
        raise NotImplementedError

    def describe(self, fit: Fit) -> tuple[str, list[str]]:
        """A paragraph on this fit's model and preprocessing for a methods section, and the works it cites."""
        raise NotImplementedError

    def site_dims(self, fit: Fit) -> dict[str, tuple[str, ...]]:
        """The axes of every Pyro sample site, by its name without the subject's number."""
        raise NotImplementedError

    def sample_space(self, model: Any) -> str:
        """What the model gives a density to, in words. ELBOs can be compared only if this is the same."""
        raise NotImplementedError

    def split(self, data: Any) -> tuple[Data, Data]:
        """A part to fit and a part to hold out. Raises `InputError` if the data has nothing to spare."""
        raise NotImplementedError

    def held_out(self, fit: Fit, train: Any, test: Any) -> float:
        """How well a fit of `train` predicts `test`. It is higher if better, and suits every variant."""
        raise NotImplementedError

    def agreement(self, fit: Fit, other: Fit) -> float:
        """How alike the answers of two fits to the same data are. It is 1 if they are the same."""
        raise NotImplementedError


def family_of(model: Model, data: Data | None = None) -> Family:
    """The family of a model, which must take this kind of data."""
    package = next((name for kind, name in _PACKAGES.items() if isinstance(model, kind)), None)
    if package is None:
        known = ", ".join(kind.__name__ for kind in _PACKAGES)
        raise InputError(f"Expected a model ({known}), got {model!r}.")
    family: Family = import_module(f"voxelzoo.{package}.family").FAMILY
    if data is not None and not isinstance(data, family.takes):
        wanted = " or ".join(f"vz.{kind.__name__}" for kind in family.takes)
        raise InputError(f"{type(model).__name__} takes {wanted}, got {type(data).__name__}.")
    return family


def import_families() -> None:
    """Define every built-in record, so that a saved fit can name them."""
    for package in _PACKAGES.values():
        import_module(f"voxelzoo.{package}.family")
