"""SVI for parcellations, whose ELBO may leave out log Z."""

from typing import Any

from voxelzoo.inference.svi import StochasticVI, SVIState


class PersistentSVI(StochasticVI):
    """Advances a coupled arrangement's chains, from which the model takes the gradient of log Z."""

    def step(self, state: SVIState) -> SVIState:
        model: Any = state.model
        if not model.normalised and not model.arrangement.frozen:
            model.arrangement.chains = model.arrangement.advanced(2)
        return super().step(state)
