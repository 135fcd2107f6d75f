"""Running a policy's blocks of patients."""

from collections.abc import Callable
from typing import NamedTuple

from stagewise.core.policy import Policy
from stagewise.envs.blocks import Blocks
from stagewise.envs.rollout import Rollout, block_size
from stagewise.evaluation.rollouts.tally import Tally, tally


class Engine(NamedTuple):
    """How one policy's patients are run."""

    run: Callable[[int], Tally]  # of a block's number
    size: int  # the patients in a block
    parallel: bool  # whether threads should each take blocks


def batched(blocks: Blocks, policy: Policy, patients: int, seed: int, parallel: bool) -> Engine:
    """`blocks` come from `tallying`, and `policy` is on their device."""

    def run(block: int) -> Tally:
        rollout = Rollout(blocks, policy, patients, seed, block)
        found = tally(rollout, blocks.simulator.horizon)
        rollout.verify()
        return found

    kind = blocks.simulator.stepper.device.type
    is_held_by_cpu = kind == "cpu" or (kind == "cuda" and not blocks.makes_noise)
    return Engine(run, block_size(blocks), parallel and is_held_by_cpu)
