"""SVI for parcellations. Labels are summed out where that is valid, and otherwise have a guide."""

from functools import partial
from typing import Any

import torch
from pyro import poutine
from pyro.infer import SVI
from torch import Tensor

from voxelzoo.guides.parcellation import LabelFactors
from voxelzoo.inference.batches import MinibatchVI, scaled
from voxelzoo.inference.closed_form import State
from voxelzoo.inference.estimator import Objective, Structure
from voxelzoo.inference.parcellation.summed import SummedLabels
from voxelzoo.inference.svi import Lender, SVIState
from voxelzoo.models import Arrangement, Parcellation
from voxelzoo.models.checks import InputError, require_instance
from voxelzoo.models.sites import latent, sites_of, stem_and_subject
from voxelzoo.models.study import Study

_WARM_UP = 100


class ParcellationSVI(MinibatchVI):
    """It also advances a coupled arrangement's chains, from which the model takes the gradient of log Z.

    Args:
        model: The model.
        study: The data.
        lender: The closed-form engine.
        sum_labels: Whether to sum the labels out, if they are independent and nothing else is latent.
            Otherwise each membership is a parameter of the guide, which takes many more steps.
        options: Those of `MinibatchVI`.
    """

    shared_locations = True
    model: Parcellation

    def __init__(
        self,
        model: Parcellation,
        study: Study,
        lender: Lender | None = None,
        *,
        sum_labels: bool = True,
        **options: Any,
    ) -> None:
        require_instance("sum_labels", sum_labels, bool)
        super().__init__(model, study, lender, **options)
        self.sum_labels = sum_labels and model.normalised and self.given is None and self.loss is None
        if lender is not None and not lender.applies:
            self.defaults = self.defaults.replace(restarts=2)

    def objective(self, model: Any, guide: Any, structure: Structure | None) -> Objective:
        if self._can_sum(model, structure):
            return Objective(scaled(partial(_on_batch, model)), _no_guide, SummedLabels(model.n_parcels))
        if self.location_batch is not None:
            raise InputError("location_batch needs labels that are independent and summed out.")
        return super().objective(model, guide, structure)

    def step(self, state: SVIState) -> SVIState:
        model: Any = state.model
        if not model.normalised and not model.arrangement.frozen:
            model.arrangement.chains = model.arrangement.advanced(2)
        return super().step(state)

    def exact_state(self, state: SVIState) -> State:
        assert self.lender is not None
        if not isinstance(state.objective.loss, SummedLabels):
            return super().exact_state(state)
        engine = self.lender.engine
        return engine.sweep(engine.local_step, state.model.clone(), state.guide.by_hand())

    def settle(self, state: SVIState) -> tuple[SVIState, float]:
        if state.best is None and isinstance(loss := state.objective.loss, SummedLabels):
            memberships = loss.memberships(state.model, self.study)
            state.guide.subjects = [LabelFactors().replace(membership=own) for own in memberships]
        return super().settle(state)

    def first_rate(self, objective: Objective) -> float:
        return 0.2 if isinstance(objective.loss, SummedLabels) else super().first_rate(objective)

    def start(self, restart: int) -> SVIState:
        """A stand-in's parcels may stand for what a new site explains better, and SVI would keep them.

        If subjects have such sites, every other start first trains the rest under nearly even labels.
        """
        state = super().start(restart)
        added = state.guide.completion.continuous if state.guide.completion else []
        if restart % 2 or all(stem_and_subject(name)[1] is None for name in added):
            return state
        for own in state.guide.subjects:
            own.membership = (0.1 * own.membership).softmax(-1)
        model, guide, loss = state.objective
        held = poutine.block(guide, hide_fn=lambda site: str(site["name"]).endswith(".membership"))
        svi = SVI(model, held, state.optimiser.pyro, loss)
        svi.optim = state.optimiser
        for _ in range(_WARM_UP):
            svi.step(self.study)
        return self.adopt(state.model, state.guide)

    def _can_sum(self, model: Parcellation, structure: Structure | None) -> bool:
        if not self.sum_labels or (structure is not None and not structure.separable):
            return False
        with torch.no_grad():
            sites = latent(sites_of(model, self.study))
        return sites.keys() == {f"label_{j}" for j in self.study.indices()}


class _SomeLocations(Arrangement):
    whole: Arrangement
    columns: Tensor

    def sample_group(self, n_subjects: int) -> None:
        self.whole.sample_group(n_subjects)

    def atlas(self) -> Tensor:
        return self.whole.atlas()[self.columns]


def _on_batch(model: Parcellation, study: Study) -> None:
    if study.batch is not None and study.batch.columns is not None:
        whole = model.arrangement
        model = model.replace(arrangement=_SomeLocations(whole, study.batch.columns[0], frozen=whole.frozen))
    model(study)


def _no_guide(study: Study) -> None:
    pass
