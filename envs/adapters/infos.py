"""What the environments' infos hold: the mask, a problem's measures, and its cost."""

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
    """Each key of an info that holds a measure, with that measure's name.

    Minari and TorchRL need the same keys in every info, from the first reset on.
    """
    keys = {name: name for name in simulator.stepper.outline.measures}
    taken = set(NOT_MEASURES)
    if simulator.limit and simulator.limit.measure != COST:
        taken.add(COST)
    for name in keys.keys() & taken:
        raise StagewiseError(f"A measure cannot be called {name!r}: infos use that key already.")
    return keys | ({COST: simulator.limit.measure} if simulator.limit else {})


def choice_keys(simulator: Simulator) -> list[str]:
    """The keys that tell of the actions. Only doses and masks can make one forbidden."""
    if simulator.doses:
        return ["forbidden"]
    return ["action_mask", "forbidden"] if simulator.stepper.outline.has_masks else ["action_mask"]
