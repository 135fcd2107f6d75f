"""The doses that a log's policy gives on average, and how far the log strays from them."""

from torch import Tensor

from stagewise.agents.counterfactual.decisions import Decisions
from stagewise.agents.counterfactual.policy import cloned, standard
from stagewise.agents.ensembles import fitted, new_networks, predict
from stagewise.agents.policies.fitted import prefixed
from stagewise.agents.policies.layers import Tensors
from stagewise.core.seeding import Noise

_LEAST_SPREAD = 1e-4  # of doses from -1 to 1, so that a dose which never varies can be scaled
_HELD_OUT = 5  # one patient in so many


def dose_scales(doses: Tensor) -> Tensors:
    """The mean and the spread of `[rows, d]` doses."""
    spread = doses.std(dim=0, correction=0).clamp(min=_LEAST_SPREAD)
    return {"dose_mean": doses.mean(dim=0), "dose_spread": spread}


def fit_clone(log: Decisions, scales: Tensors, noise: Noise, steps: int) -> Tensors:
    """`scales`, a regression of the doses on the state, and the spread of its residuals."""
    wanted = standard(scales, log.doses)

    def loss(networks: Tensors, rows: Tensor) -> Tensor:
        return (predict(networks, log.states[rows]) - wanted[rows]).square().mean(dim=2)

    start = new_networks(1, log.states.shape[1], wanted.shape[1], noise, wanted)
    network = fitted(start, loss, log.edges(_HELD_OUT), noise, steps=steps)
    clone = scales | prefixed("clone.", network)
    spread = (log.doses - cloned(clone, log.states)).square().mean(dim=0).sqrt()
    return clone | {"residual_spread": spread.clamp(min=_LEAST_SPREAD)}
