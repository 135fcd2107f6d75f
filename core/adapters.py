"""Functions, torch modules and other libraries' models as policies."""

from collections.abc import Callable
from typing import Any

import torch

from stagewise.core.doses import Doses
from stagewise.core.errors import StagewiseError
from stagewise.core.observation import Observation, ObservationKind
from stagewise.core.outside_models.calling import Call, SequenceKind
from stagewise.core.outside_models.d3rlpy import D3rlpyPolicy
from stagewise.core.outside_models.flat import Inputs
from stagewise.core.outside_models.module import ModulePolicy
from stagewise.core.outside_models.sb3 import SB3Policy
from stagewise.core.policy import Guarded, Policy
from stagewise.core.utilities.options import Probability, check

__all__ = ["as_policy"]


def as_policy(
    source: Any,
    *,
    stochastic: bool = False,
    env: Any = None,
    normalizer: Any = None,
    observation: ObservationKind | None = None,
    action_mask: Callable[[Observation], Any] | None = None,
    transfer: bool = False,
    action_range: tuple[Any, Any] | None = None,
    sequence: SequenceKind | None = None,
    state: bool | Callable[[int], Any] = False,
    q_gamma: float | None = None,
) -> Policy:
    """Wrap `source` as a `Policy`, unless it is one. docs/own-models.md lists what it may be.

    Args:
        source: a function from an `Observation` to treatments, probabilities or doses;
            or a model of our flat observations: a torch module, a Stable-Baselines3 or sb3-contrib
            model or its policy, or a d3rlpy algorithm. The other arguments are for models.
        stochastic: act by the model's action distribution, if it has one, not its likeliest action.
        env: the wrapped environment that it was trained on, whose wrappers to apply. False says
            that it needs none.
        normalizer: a `VecNormalize`, a fitted scikit-learn transformer, or a function of flat
            observations `[n, size]`, applied last. False says that the model needs none.
        observation: `current` or `history`, if wrappers hide which the model was trained on.
        action_mask: a function from an `Observation` to `[n, arms]` booleans or None, which
            narrows the model's own choice.
        transfer: allow a model that was trained on another problem of the same shape.
        action_range: the bounds of a dosing model's actions, such as `(-1, 1)`, which are then
            stretched over the problem's range.
        sequence: how a module takes the stages so far: `batch_first` as `[n, stages, size]`,
            `time_first` as `[stages, n, size]`, or `unbatched` as one patient's `[stages, size]`.
            With `none` it has no memory, and is given one row at a time.
        state: whether a module takes its state as a second argument and returns it. It is then
            given only the latest stage. The first state is None, or this function's of n.
        q_gamma: states that the model's score for each arm is a Q-value in the rewards' own units,
            with this discount. The policy then has `q_values`.
    """
    check("observation", observation, ObservationKind | None)
    check("sequence", sequence, SequenceKind | None)
    if not callable(state):
        check("state", state, bool)
    if (sequence or state) and not isinstance(source, torch.nn.Module):
        raise StagewiseError("sequence and state are for torch modules.")
    if action_range is not None and not (
        isinstance(action_range, tuple | list) and len(action_range) == 2
    ):
        raise StagewiseError(f"action_range must be a pair (low, high), not {action_range!r}.")
    span = None if action_range is None else Doses(*action_range)
    transfer = check("transfer", transfer, bool)
    q_gamma = check("q_gamma", q_gamma, Probability | None)
    inputs = Inputs(env, normalizer, observation, action_mask, transfer, span, q_gamma)
    libraries = {cls.__module__.partition(".")[0] for cls in type(source).__mro__}
    if isinstance(source, type):
        raise StagewiseError(f"Expected a policy or model, not the class {source.__name__}.")
    if not isinstance(source, Policy):
        if "stable_baselines3" in libraries:
            return SB3Policy(source, stochastic, inputs)
        if "d3rlpy" in libraries:
            return D3rlpyPolicy(source, stochastic, inputs)
        if isinstance(source, torch.nn.Module):
            return ModulePolicy(Call(source, sequence, state), stochastic, inputs)
        if not callable(source):
            raise _unusable(source)
    if any(one is not None for one in (env, normalizer, observation, action_mask, span, q_gamma)):
        raise StagewiseError(
            "env, normalizer, observation, action_range, q_gamma and action_mask are for models of "
            "flat observations. A function or a Policy is given an Observation, and transforms it "
            "itself."
        )
    return source if isinstance(source, Policy) else Guarded(_Function(source))


class _Function(Policy):
    def __init__(self, function: Callable[[Observation], Any]) -> None:
        self._function = function
        for name in ("q_values", "q_gamma", "q_feedback"):  # an object that is called may have them
            if hasattr(function, name):
                setattr(self, name, getattr(function, name))

    def act(self, observation: Observation, memory: Any) -> tuple[Any, Any]:
        return self._function(observation), None


def _unusable(source: Any) -> StagewiseError:
    hint = ""
    if hasattr(source, "predict"):
        hint = " Wrap it: lambda seen: model.predict(seen.covariates.numpy())."
    elif hasattr(source, "fit"):
        hint = " Call its fit method first, and pass what that returns."
    return StagewiseError(
        "Expected a Policy, a function, a torch module, a Stable-Baselines3 model or a d3rlpy "
        f"algorithm, not {type(source).__name__}.{hint}"
    )
