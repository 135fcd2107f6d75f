"""What the environments' infos hold besides the mask: a problem's measures, and its cost."""

from stagewise.core.errors import StagewiseError
from stagewise.envs.simulator import Simulator

COST = "cost"
# Keys of ours, and those that Gymnasium's and SB3's wrappers add.
NOT_MEASURES = (
    "action_mask",
    "forbidden",
    "episode",
    "terminal_observation",
    "final_obs",
    "final_info",
)


def measure_keys(simulator: Simulator) -> dict[str, str]:
    """Each key of an info, with the measure that it holds.

    Minari and TorchRL need the same keys in every info, from the first reset on.
    """
    keys = {name: name for name in simulator._measure_names()}
    taken = set(NOT_MEASURES)
    if simulator.limit and simulator.limit.measure != COST:
        taken.add(COST)
    for name in keys.keys() & taken:
        raise StagewiseError(f"A measure cannot be called {name!r}: infos use that key already.")
    return keys | ({COST: simulator.limit.measure} if simulator.limit else {})
