"""`diagnose`: a policy's rollout, with the truth about each of its decisions."""

from typing import Any

import numpy as np
import torch

from stagewise.core.adapters import as_policy
from stagewise.core.devices import CPU, in_float32, require_memory
from stagewise.core.errors import StagewiseError
from stagewise.core.policy import Policy, fitted_to
from stagewise.core.seeding import borrowed_global_rng, derive_seed
from stagewise.core.utilities.options import Count, check
from stagewise.envs import Simulator
from stagewise.envs.contract.trials import prepared
from stagewise.envs.wrappers import as_batched, changing_layers
from stagewise.evaluation.diagnosis import answers, coverage
from stagewise.evaluation.diagnosis.critics import Critic, usual_repeats
from stagewise.evaluation.diagnosis.episodes import plain_blocks, recorded
from stagewise.evaluation.diagnosis.losses import Losses, Mean
from stagewise.evaluation.diagnosis.regrets import Regrets, steps_from, usual_rollouts
from stagewise.evaluation.diagnosis.result import Diagnosis
from stagewise.evaluation.diagnosis.table import Examiner, Layout, frame_of, reachable
from stagewise.evaluation.rollouts.interface import evaluate
from stagewise.offline_data import Dataset


@in_float32()
def diagnose(
    policy: Any,
    simulator: Any,
    patients: int = 2000,
    seed: int = 2,
    *,
    data: Dataset | None = None,
    behavior: Any = None,
    rollouts: int | None = None,
    floor: Any = None,
    name: str = "",
) -> Diagnosis:
    """Roll a policy out, and find where it loses against the oracle, and why. It runs on the CPU.

    Args:
        policy: anything that `as_policy` takes.
        simulator: a `Simulator`, or a stagewise environment without wrappers that change it.
        patients: how many to roll out. They are those of `evaluate` at the same seed.
        seed: picks the patients.
        data: the log that the policy learned from. Each row then says how well that covered it.
        behavior: the policy that made the log, as `collect` takes it. Its chances are then exact,
            where those from `data` alone are estimates.
        rollouts: how often to roll the oracle on from each decision, for its regret. By default Q*
            is used where it is known, and elsewhere 2 to 100, as the episodes' length allows.
        floor: the policy that has a score of 0, as in `evaluate`.
        name: what the page calls the policy. By default it is its agent's class.
    """
    policy, problem = as_policy(policy), _bare(simulator)
    if check("rollouts", rollouts, Count | None) == 1:
        raise StagewiseError("rollouts must be 2 or more, so that a regret has an error.")
    cells = check("patients", patients, Count) * problem.horizon
    require_memory(cells * (40 * problem.dynamics.covariates + 400), "This diagnosis")
    logger = _logger(problem, data, behavior)
    scored = evaluate(policy, problem, patients, seed, CPU, floor=floor)
    is_exact = scored.decision_regret is not None

    with prepared(problem, patients, CPU) as (placed, _), torch.no_grad():
        blocks, layout = plain_blocks(placed), Layout.of(placed)
        acting = fitted_to(policy, placed, CPU)
        with borrowed_global_rng(derive_seed(seed, "global")):
            episodes = list(recorded(blocks, acting, patients, seed))
            counts = [(s.number, int(s.running.sum())) for stages in episodes for s in stages]
            steps = steps_from(counts, placed.horizon)
            rollouts = rollouts or (0 if is_exact else usual_rollouts(steps))
            examiner = Examiner(
                simulator=placed,
                regrets=Regrets(placed, rollouts, steps, seed),
                critic=Critic(blocks, acting, is_exact, usual_repeats(cells * placed.horizon)),
                logger=logger,
                data=data,
                seed=seed,
            )
            decisions = frame_of(map(examiner.columns, episodes, range(len(episodes))))
        with borrowed_global_rng(derive_seed(seed, "global")):
            ideal = frame_of(map(layout.episodes, recorded(blocks, placed.oracle, patients, seed)))

    losses, least = Losses(decisions), coverage.least_covered(problem)
    shortfall = Mean.of(np.bincount(decisions["patient"], decisions["regret"]))
    error = answers.errors_of(decisions, decisions["stage"] == 1)
    cause, _ = reachable(problem) or ("", None)
    return Diagnosis(
        name=check("name", name, str) or _name_of(policy),
        decisions=decisions,
        oracle_decisions=ideal,
        evaluation=scored,
        rollouts=rollouts,
        shortfall=shortfall.value,
        shortfall_stderr=shortfall.stderr,
        overestimation=error.value if error else None,
        overestimation_stderr=error.stderr if error else None,
        _overall=answers.overall(scored, shortfall, losses, cause),
        _answers={
            "stage": answers.on_stages(decisions, losses),
            "subgroup": answers.on_patients(losses, layout.covariates),
            "coverage": answers.on_coverage(decisions, losses, least),
            "critic": answers.on_critic(decisions, scored, policy),
        },
        _layout=layout,
        _least_covered=least,
    )


def _bare(simulator: Any) -> Simulator:
    if (problem := as_batched(simulator)) is None:
        layers = ", ".join(changing_layers(simulator)) or type(simulator).__name__
        raise StagewiseError(
            f"A diagnosis goes on from each state in several ways, which it cannot do through "
            f"{layers}. Pass env.unwrapped, and for a model that was trained behind wrappers "
            "as_policy(model, env=env)."
        )
    return problem


def _logger(problem: Simulator, data: Any, behavior: Any) -> Any:
    """What tells the chances of the log's policy."""
    if data is not None:
        coverage.require_same_problem(data, problem)
    if behavior is not None:
        return coverage.Behavior(behavior, problem)
    return None if data is None else coverage.LoggedChoices(data, problem)


def _name_of(policy: Policy) -> str:
    info = getattr(policy, "info", None)
    return str(info["agent"]) if isinstance(info, dict) and "agent" in info else "the policy"
