"""Logging an environment that is stepped through its wrappers, as they show it."""

from typing import Any

import torch
from torch import Tensor

from stagewise.core.doses import Doses
from stagewise.core.masks import pick
from stagewise.core.policy import Policy
from stagewise.envs.stepped.environment import Stepped
from stagewise.envs.stepped.rollout import Actor, Taken, episodes
from stagewise.offline_data.repetition import witnessed


def stepped_log(
    env: Stepped, patients: int, behavior: Any, seed: int
) -> tuple[dict[str, Any], Policy]:
    """The arguments of a `Dataset`, but its outcome; and the policy that acted.

    An action is what the outermost wrapper was given. If one was ever forbidden, it was an action
    like any other to that behaviour, so the log has no masks.
    """
    simulator, lanes = env.simulator, env.lanes.count
    actor = Actor(policy := witnessed(behavior, simulator, env.actions), env, weighs=True)
    steps, patient, stage = list[Taken](), list[Tensor](), list[Tensor]()
    for first in range(0, patients, lanes):
        for taken in episodes(env, actor, patients, seed, first):
            steps.append(taken)
            patient.append(first + taken.running.nonzero()[:, 0])
            stage.append(torch.full_like(patient[-1], taken.seen.stage))
    places = (torch.cat(patient), torch.cat(stage))
    lengths = places[0].bincount()
    horizon = max(simulator.horizon, int(lengths.max()))

    def cells(parts: list[Tensor | None], usual: Tensor) -> Tensor:
        """`[n, T, ...]` from each step's rows. `usual` is the row of a step that has none."""
        rows = (usual.expand(lanes, *usual.shape) if part is None else part for part in parts)
        found = usual.expand(patients, horizon, *usual.shape).clone()
        found[places] = torch.cat([own[t.running] for own, t in zip(rows, steps, strict=True)]).to(
            found
        )
        return found

    zero, blank = torch.zeros((), dtype=torch.float64), torch.zeros(env.covariates)
    names = [name for name in env.measures if any(name in taken.measures for taken in steps)]
    after = cells([taken.after for taken in steps], blank)[torch.arange(patients), lengths - 1]
    truncated = cells([taken.truncated for taken in steps], torch.tensor(False)).any(dim=1)
    actions = cells([taken.picked for taken in steps], torch.zeros_like(steps[0].picked[0]))
    found = {
        "covariates": cells([taken.seen.covariates for taken in steps], blank),
        "final_covariates": after if after.isfinite().all() else None,
        "rewards": cells([taken.reward for taken in steps], zero),
        "propensities": cells([taken.propensity for taken in steps], zero + 1),
        "lengths": lengths,
        "truncated": truncated,
        "measures": {k: cells([taken.measures.get(k) for taken in steps], zero) for k in names},
        "limit": simulator.limit if simulator.limit and simulator.limit.measure in names else None,
        "covariate_names": simulator.covariate_names if env.kind else None,
        "compact_stage": simulator.stepper.compact_stage,
    }
    if isinstance(env.actions, Doses):
        return found | {"actions": env.actions.clip(actions), "doses": env.actions}, policy
    everything = torch.ones(env.actions.count, dtype=torch.bool)
    allowed = cells([taken.seen.allowed for taken in steps], everything)
    return found | {
        "actions": actions,
        "allowed": allowed if pick(allowed, actions).all() else None,
        "arms": env.actions.count,
        "labels": simulator.labels if env.actions == simulator.stepper.actions else None,
    }, policy
