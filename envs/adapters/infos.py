"""What the environments' infos hold besides the mask: a problem's measures."""

from stagewise.core.devices import CPU
from stagewise.core.errors import StagewiseError
from stagewise.core.seeding import Noise
from stagewise.envs.contract.trials import random_actions
from stagewise.envs.simulator import Simulator

# Keys of ours, and those that Gymnasium's and SB3's wrappers add.
_TAKEN = ("action_mask", "forbidden", "episode", "terminal_observation", "final_obs", "final_info")


def measure_names(simulator: Simulator) -> list[str]:
    """The measures of any stage, from one trial episode.

    Minari and TorchRL need the same keys in every info, from the first reset on.
    """
    simulator, noise, names = simulator.to(CPU), Noise(0), dict[str, None]()
    state = simulator.reset(1, noise)
    for _ in range(1 if simulator._trusted else simulator.horizon):  # ours are alike at each stage
        step = simulator._step(
            state, random_actions(simulator, state, noise), noise, simulator._declared.uses_best
        )
        state, names = step.state, names | dict.fromkeys(step.outcome.measures)
    for name in names.keys() & _TAKEN:
        raise StagewiseError(f"A measure cannot be called {name!r}: infos use that key already.")
    return list(names)
