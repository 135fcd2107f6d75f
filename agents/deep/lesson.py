"""What a deep agent's fit leaves, from which training can go on with further patients."""

from typing import NamedTuple

from torch.nn import Module

from stagewise.agents.deep.rewards import Shaping
from stagewise.agents.deep.settings import Plan
from stagewise.agents.dosing.clone import Clone
from stagewise.agents.policies.fitted import FittedPolicy
from stagewise.agents.policies.layers import Tensors


class Lesson(NamedTuple):
    """The networks, and all that gives their inputs and outputs a meaning."""

    policy: FittedPolicy
    plan: Plan
    networks: Module
    lstm: Tensors
    shaping: Shaping
    clone: Clone | None = None


def resume(networks: Module, earlier: Lesson | None) -> None:
    """Give new networks the weights that an earlier fit ended with, if there was one."""
    if earlier:
        networks.load_state_dict(earlier.networks.state_dict())
