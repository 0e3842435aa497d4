"""Programs: the parts that Pyro can run, which are models and guides."""

from abc import abstractmethod
from collections import Counter
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import field
from typing import Any

import pyro

from voxelzoo.models.checks import InputError
from voxelzoo.models.parameters import Latent, Running, running
from voxelzoo.models.parts import Part, declared, unlearned
from voxelzoo.models.store import Store
from voxelzoo.models.study import Study


class Program(Part):
    """A part that is a Pyro callable. It takes a `Study`, and computes in the study's dtype.

    Attributes:
        stored: The values of its `pyro.param` statements, once it is fitted. Until then they are global.
    """

    stored: Store | None = field(default=None, kw_only=True, repr=False)

    @abstractmethod
    def forward(self, study: Any) -> Any:
        """The Pyro program."""

    def name_slots(self) -> None:
        """Give each parameter the name of its Pyro site."""
        for path, slot in self.slots(f"{type(self).__name__}."):
            slot.name = path

    def _run(self, study: Study, program: Running) -> Any:
        return self.forward(study)

    def __call__(self, study: Study) -> Any:
        if not isinstance(study, Study):
            raise InputError(f"Call a model or guide with a fit's `.data`, got {type(study).__name__}.")
        if running.get() is None:  # a program inside another has its names from that one
            self.name_slots()
        token = running.set(program := Running(study.dtype, {}))
        try:
            with nullcontext() if self.stored is None else self.stored.catching(study.dtype):
                return self._run(study, program)
        finally:
            running.reset(token)


class Model(Program):
    """A generative program. It scores the values that its study holds, and simulates those it lacks.

    A new model needs only `forward`. Before that runs, the model draws every `Latent` of its parts, and
    adds a factor for every `log_prior`.
    """

    @property
    def normalised(self) -> bool:
        """False if the log density, and so the ELBO, leaves out an unknown partition function."""
        return True

    def is_fixed(self, part: Part) -> bool:
        """Whether steps on this model leave the parameters of one of its parts as they are."""
        return getattr(part, "frozen", False)

    def latent_sites(self) -> Iterator[tuple[str, Part, dict[str, str]]]:
        """`parts`, each with the sites of its `Latent`s by their names. A repeated name is numbered."""
        seen = Counter[str]()
        for path, part in self.parts():
            seen.update(names := list(declared(type(part), Latent)))
            yield path, part, {name: name if seen[name] == 1 else f"{name}{seen[name]}" for name in names}

    def _run(self, study: Study, program: Running) -> Any:
        for path, part, sites in self.latent_sites():
            with unlearned(self.is_fixed(part)):
                for name, site in sites.items():
                    prior = getattr(type(part), name).prior(part)
                    program.draws[id(part), name] = pyro.sample(site, prior.to_event())
                if (log_prior := part.log_prior()) is not None:
                    pyro.factor(f"{path}log_prior", log_prior.sum().to(study.dtype))
        return self.forward(study)
