"""log Z of a coupled arrangement, by annealed importance sampling (Neal, 2001)."""

import math

import torch

from voxelzoo.models.parcellation.coupled import Coupled


@torch.no_grad()
def anneal(arrangement: Coupled, n_chains: int, n_steps: int) -> tuple[float, float]:
    """An estimate of one subject's log Z, and its jackknife standard error.

    The interaction is turned up in even steps from 0, where Z is the number of hidden states.
    """
    bias, (n_hidden, n_states) = arrangement.bias(), arrangement.hidden_shape
    chains = arrangement.fresh_chains(bias.exp(), n_chains)
    log_weight = bias.new_full((n_chains,), n_hidden * math.log(n_states), dtype=torch.float64)
    for step in range(1, n_steps + 1):
        log_weight += arrangement.chain_interaction(chains) / n_steps
        chains, _ = arrangement.gibbs(bias, chains, 1, temper=step / n_steps)
    without_each = log_weight.repeat(n_chains, 1).fill_diagonal_(-math.inf).logsumexp(1)
    error = without_each.std(correction=0) * math.sqrt(n_chains - 1)
    return float(log_weight.logsumexp(0)) - math.log(n_chains), float(error)
