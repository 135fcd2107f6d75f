"""The model-based estimate: a policy's mean return in a model that was learned from the log."""

import math

import numpy as np
import torch

from stagewise.core.devices import CPU
from stagewise.core.observation import Observation
from stagewise.core.policy import Policy, check_shape, guarded
from stagewise.core.seeding import Noise, derive_seed
from stagewise.evaluation.estimators.estimator import Estimand, PointEstimate
from stagewise.evaluation.estimators.fitted_log import FittedLog
from stagewise.evaluation.estimators.intervals import Spread
from stagewise.evaluation.estimators.learned_model import LearnedModel

_EPISODES = 2000  # in each member of the ensemble, or twice the log's patients if that is more
_MOST_EPISODES = 20_000


def model_based(estimand: Estimand) -> PointEstimate:
    """The ensemble's mean, with the jackknife's error over the folds that its members left out."""
    fitted = estimand.fitted_log
    assert estimand.policy
    model = fitted.remembered("model", lambda: LearnedModel(fitted))
    values = np.array([_value(estimand.policy, model, member, fitted) for member in model.members])
    count = len(values)
    stderr = math.sqrt((count - 1) * values.var()) if count > 1 else math.inf
    return PointEstimate(float(values.mean()), Spread(stderr, max(count - 1, 1)))


def _value(policy: Policy, model: LearnedModel, member: int, fitted: FittedLog) -> float:
    """The mean return of episodes that start as the logged ones did."""
    data, seed = fitted.data, derive_seed(fitted.seed, "episodes", member)
    rng, noise, kind = np.random.default_rng(seed), Noise(seed), data._arrays().action_set
    kept = np.flatnonzero(fitted.log.folds != member)
    count = min(max(_EPISODES, 2 * len(data)), _MOST_EPISODES)
    starts = torch.from_numpy(np.resize(rng.permutation(kept), count))
    covariates, last = data.covariates[starts, 0], kind.none(count, CPU)
    allowed = None if data.allowed is None else data.allowed[starts, 0]
    paid, running, total = torch.zeros(count), np.ones(count, np.bool_), 0.0
    acting, memory, states = guarded(policy), None, None
    for stage in range(data.horizon):
        seen = Observation(
            stage=stage,
            covariates=covariates,
            last_action=last,
            horizon=policy.horizon or data.horizon,
            arms=data.arms,
            allowed=allowed,
            doses=data.doses,
            compact_stage=data.compact_stage,
            last_reward=paid if policy.sees_rewards else None,
        )
        with torch.no_grad():
            choice, memory = acting.act(seen, memory)
        picked, valid = kind.draw(check_shape(choice, seen), noise, count)
        if not valid.numpy()[running].all():
            raise kind.invalid()
        states, last = fitted.next_states(seen, states), kind.admitted(picked, allowed, noise)
        actions = data.doses.to_unit(last.double()) if data.doses else last
        moved = model.step(member, fitted.as_seen(covariates).numpy(), states, actions.numpy(), rng)
        total += float(moved.reward @ running) / count
        if not (running := running & ~moved.ended).any():
            break
        # Those who have ended stay as they were, so that the policy is shown only real states.
        going = torch.from_numpy(running)[:, None]
        after = torch.from_numpy(moved.covariates)
        after = after if fitted.scores is None else fitted.scores.covariates(after)
        covariates = after.to(covariates).where(going, covariates)
        paid = torch.from_numpy(moved.reward).float()
        if moved.allowed is not None and allowed is not None:
            allowed = torch.from_numpy(moved.allowed).where(going, allowed)
    return total
