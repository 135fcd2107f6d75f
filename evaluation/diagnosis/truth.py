"""The truth about a log's own rows, which is kept apart from the log."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from stagewise.core.devices import CPU, in_float32
from stagewise.core.errors import StagewiseError
from stagewise.core.observation import Observation
from stagewise.core.policy import Policy
from stagewise.core.seeding import borrowed_global_rng, derive_seed
from stagewise.core.utilities.nested import zipped
from stagewise.envs import Simulator
from stagewise.envs.contract.trials import prepared
from stagewise.envs.wrappers import as_batched, as_simulator
from stagewise.evaluation.diagnosis.coverage import require_same_problem
from stagewise.evaluation.diagnosis.episodes import Decisions, Stage, plain_blocks, recorded
from stagewise.evaluation.diagnosis.regrets import optimal_values
from stagewise.evaluation.diagnosis.table import treatments_of
from stagewise.offline_data import Dataset
from stagewise.offline_data.mixtures import seeded_parts


@dataclass(frozen=True, eq=False)
class LogTruth:
    """What the simulator knew at each row of a log. Like the log's arrays, these are 0 in padding.

    Attributes:
        covariates: `[n, T, q]` the true ones, without any noise, and with those that agents lack.
        covariate_names: their names.
        hidden: the problem's hidden state, with `[n, T]` first in each tensor; None if it has none.
        best_actions: `[n, T]` the oracle's treatments, or `[n, T, d]` its doses.
        q_star: `[n, T, arms]` Q*, which is -inf where forbidden; or for doses `[n, T]`, that of the
            logged dose. It is None if Q* is not known, and so are the next two.
        v_star: `[n, T]` the optimal values.
        regrets: `[n, T]` what the logged treatments lost.
    """

    covariates: Tensor
    covariate_names: tuple[str, ...]
    hidden: Any
    best_actions: Tensor
    q_star: Tensor | None = None
    v_star: Tensor | None = None
    regrets: Tensor | None = None


@in_float32()
def log_truth(data: Dataset, simulator: Any) -> LogTruth:
    """The hidden state, the best action and Q* at each row of a simulated log.

    It treats the log's patients again as they were logged, and refuses unless they come out the
    same. So the log is one from `collect`, `generate` or `standard_dataset`, whole and with its
    metadata. A study's agents get theirs without.

    Args:
        data: the log.
        simulator: the problem instance that it came from, or its environment.
    """
    problem = as_batched(simulator) or as_simulator(simulator)
    require_same_problem(data, problem)
    origin = data.metadata
    if not isinstance(origin.get("seed"), int):
        raise StagewiseError(
            "This log's metadata does not say which seed it came from, so its patients cannot be "
            "found again. For a task's log, use task.truth."
        )
    parts, first = [], 0
    with prepared(problem, len(data), CPU) as (placed, _), torch.no_grad():
        blocks = plain_blocks(placed, bool(origin.get("compile")))
        for _, size, seed in seeded_parts(
            origin.get("behavior"), placed, len(data), origin["seed"]
        ):
            again = _Logged(data, first)
            with borrowed_global_rng(derive_seed(seed, "global")):
                for stages in recorded(blocks, again, size, seed):
                    rows = slice(first, first := first + len(stages[0].reward))
                    parts.append(_of_block(placed, stages, data, rows))
    names = problem.dynamics.covariate_names
    names = names or [f"x{column + 1}" for column in range(problem.dynamics.covariates)]
    return LogTruth(covariate_names=tuple(names), **zipped(torch.cat, parts))


class _Logged(Policy):
    """Gives the logged treatments, to one block of patients after another."""

    def __init__(self, data: Dataset, first: int) -> None:
        self._actions, self._next = data.actions, first

    def act(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        if memory is None:
            memory = self._actions[self._next : self._next + len(observation)]
            self._next += len(observation)
        return memory[:, min(observation.stage, memory.shape[1] - 1)], memory


def _of_block(simulator: Simulator, stages: list[Stage], data: Dataset, rows: slice) -> Any:
    """The fields of a `LogTruth`, for some of the log's patients."""
    mask, logged, found = data.mask[rows], data.covariates[rows], []
    best = treatments_of(simulator.oracle, simulator, stages)
    for stage, ideal in zip(stages[: data.horizon], best, strict=False):
        state, here = stage.before.state, mask[:, stage.number]
        if not torch.allclose(state.seen[here], logged[here, stage.number].float(), 1e-3, 1e-3):
            raise StagewiseError(
                f"At stage {stage.number + 1}, the log's patients are not those of this problem at "
                "its seed. Pass the instance that it came from, and the log as it was collected."
            )
        fields = {"covariates": state.covariates, "hidden": state.hidden, "best_actions": ideal}
        found.append(fields | _optimal(simulator, stage))
    found += [found[-1]] * (data.horizon - len(found))  # every episode had ended

    def padded(by_stage: list[Tensor]) -> Tensor:
        values = torch.stack(by_stage, dim=1)
        return values.masked_fill(~mask.view(*mask.shape, *[1] * (values.ndim - 2)), 0)

    return zipped(padded, found)


def _optimal(simulator: Simulator, stage: Stage) -> dict[str, Tensor]:
    if not simulator.continuous.has_q_star:
        return {}

    def values(given: Tensor) -> tuple[Tensor, Tensor]:
        return optimal_values(simulator, Decisions(stage.number, stage.before.state, given))

    best, taken = values(stage.given)
    q_star = taken
    if simulator.arms and simulator.has_q_star:
        q_star = simulator.q_star(simulator.stepper.state(stage.number, stage.before.state).truth)
    elif simulator.arms:  # which are levels of doses
        arms = (torch.full_like(stage.given, arm) for arm in range(simulator.arms))
        q_star = torch.stack([values(arm)[1] for arm in arms], dim=1)
    return {"q_star": q_star, "v_star": best, "regrets": best - taken}
