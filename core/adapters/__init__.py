"""Plain functions, Stable-Baselines3 models and d3rlpy algorithms as policies."""

import threading
from collections.abc import Callable, Sequence
from typing import Any, get_args

import torch
from torch import Tensor

from stagewise.core.errors import StagewiseError
from stagewise.core.observation import Observation, ObservationKind, flatten, vector_size
from stagewise.core.policy import Policy


def as_policy(source: Any, *, stochastic: bool = False) -> Policy:
    """Wrap `source` as a `Policy`, unless it is one.

    It may be a function from an `Observation` to actions `[n]` or probabilities `[n, arms]`, or a
    Stable-Baselines3 model or d3rlpy algorithm trained on our flat observations. With `stochastic`,
    an actor-critic SB3 model acts by its action probabilities rather than its likeliest action.
    """
    if isinstance(source, Policy):
        return source
    libraries = {cls.__module__.partition(".")[0] for cls in type(source).__mro__}
    if "stable_baselines3" in libraries:
        return _SB3Policy(source, stochastic)
    if "d3rlpy" in libraries:
        return _D3rlpyPolicy(source)
    if callable(source):
        return _FunctionPolicy(source)
    hint = " Call its fit method first." if hasattr(source, "fit") else ""
    raise StagewiseError(
        "Expected a Policy, a function, a Stable-Baselines3 model or a d3rlpy algorithm, "
        f"not {type(source).__name__}.{hint}"
    )


class _FunctionPolicy(Policy):
    def __init__(self, function: Callable[[Observation], Any]) -> None:
        self._function = function

    def act(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        choice = self._function(observation)
        return torch.as_tensor(choice, device=observation.covariates.device), None


class _FlatPolicy(Policy):
    """A model of flat observations. Their length tells which kind it was trained on."""

    def __init__(self, shape: Sequence[int], arms: int) -> None:
        self.arms = arms
        self._shape = tuple(shape)
        self._lock = threading.Lock()  # other libraries' models keep state between calls

    def _kind(self, horizon: int, covariates: int, arms: int) -> ObservationKind:
        for kind in get_args(ObservationKind):
            if self._shape == (vector_size(kind, covariates, horizon, arms),):
                return kind
        raise StagewiseError(
            f"The model takes observations of shape {list(self._shape)}, which does not fit "
            f"horizon={horizon} with {covariates} covariates and {arms} arms."
        )

    def _flatten(self, seen: Observation, before: Tensor | None) -> Tensor:
        return flatten(seen, self._kind(seen.horizon, seen.covariates.shape[1], seen.arms), before)


class _SB3Policy(_FlatPolicy):
    def __init__(self, model: Any, stochastic: bool) -> None:
        super().__init__(model.observation_space.shape, int(model.action_space.n))
        self._model = model
        self._stochastic = stochastic and not hasattr(model.policy, "q_net")

    def scores(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        inputs = flat = self._flatten(observation, memory)
        if normaliser := self._model.get_vec_normalize_env():
            inputs = torch.as_tensor(normaliser.normalize_obs(flat.cpu().numpy()))
        network, inputs = self._model.policy, inputs.to(self._model.device)
        with self._lock:
            network.set_training_mode(False)
            if hasattr(network, "q_net"):
                scores = network.q_net(inputs)
            else:
                scores = network.get_distribution(inputs).distribution.logits
        return scores.to(flat.device), flat

    def act(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        scores, memory = self.scores(observation, memory)
        return (scores.softmax(dim=1) if self._stochastic else scores.argmax(dim=1)), memory


class _D3rlpyPolicy(_FlatPolicy):
    def __init__(self, algorithm: Any) -> None:
        if not hasattr(getattr(algorithm, "impl", None), "predict_best_action"):
            raise StagewiseError(
                "The d3rlpy algorithm has no action-value or policy network: fit it first. "
                "Decision transformers need a target return, so wrap them in your own Policy."
            )
        if algorithm.get_action_type().name != "DISCRETE":
            raise StagewiseError("Treatments are discrete: use a discrete d3rlpy algorithm.")
        super().__init__(algorithm.impl.observation_shape, algorithm.impl.action_size)
        self._algorithm = algorithm

    def act(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        flat = self._flatten(observation, memory)
        inputs = flat.to(self._algorithm.impl.device)
        with self._lock:
            if scaler := self._algorithm.observation_scaler:
                inputs = scaler.transform(inputs)
            action = self._algorithm.impl.predict_best_action(inputs)
        return action.to(flat.device), flat
