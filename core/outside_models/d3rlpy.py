"""d3rlpy's algorithms as policies."""

import contextlib
import io
from collections.abc import Iterator
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from stagewise.core.devices import kept_precision
from stagewise.core.errors import StagewiseError, require
from stagewise.core.masks import narrowed, only_allowed, within
from stagewise.core.observation import Observation
from stagewise.core.outside_models.flat import FlatModel, Inputs
from stagewise.core.outside_models.module import evaluating


@contextlib.contextmanager
def quiet_d3rlpy() -> Iterator[ModuleType]:
    """d3rlpy, without its import notice and log lines, and without the TF32 that it turns on."""
    with contextlib.redirect_stderr(io.StringIO()), kept_precision():
        d3rlpy = require("d3rlpy", "rl")
    with contextlib.redirect_stdout(io.StringIO()):
        yield d3rlpy


class D3rlpyPolicy(FlatModel):
    """Its scores are its Q-values or, without any, the logarithms of its action probabilities."""

    _trusted = True

    def __init__(self, algorithm: Any, stochastic: bool, inputs: Inputs) -> None:
        name, impl = type(algorithm).__name__, getattr(algorithm, "impl", None)
        if type(algorithm).__module__.startswith("d3rlpy.ope"):
            raise StagewiseError(
                f"{name} estimates a policy's value and does not act. Pass its algo instead."
            )
        if not hasattr(impl, "predict_best_action"):
            raise StagewiseError(
                f"d3rlpy's {name} has no action-value or policy network: pass an algorithm, and "
                "fit it first. Decision transformers need a target return, so wrap them in your "
                "own Policy."
            )
        self._algorithm, self._impl = algorithm, algorithm.impl
        modules = self._impl.modules
        self._networks = [m for m in vars(modules).values() if isinstance(m, torch.nn.Module)]
        self._values = getattr(impl, "_q_func_forwarder", None)
        # BCQ's imitator only restricts its greedy choice, so it is no action distribution.
        cloned = getattr(modules, "imitator", None) if self._values is None else None
        self._actor = getattr(modules, "policy", cloned)
        shape, arms = self._impl.observation_shape, self._impl.action_size
        if algorithm.get_action_type().name != "DISCRETE":
            from d3rlpy.models.torch import NormalPolicy

            arms, normal = 0, isinstance(getattr(modules, "policy", None), NormalPolicy)
            self._actor = self._actor if normal else None
        super().__init__(shape, arms, stochastic and self._actor is not None, inputs)

    def act(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        if observation.doses is not None:
            return self._dose(observation, memory)
        allowed = self._allowed(observation)
        if not self._stochastic and allowed is None:
            return self._run(self._greedy, observation, memory)

        def ranked(inputs: Tensor, memory: Any) -> tuple[Tensor, Any]:
            scores, _ = (self._forward if self._actor is None else self._logits)(inputs, memory)
            among = None if allowed is None else allowed.to(scores.device)
            return narrowed(scores, self._constrained(inputs, among)), None

        scores, memory = self._run(ranked, observation, memory)
        return (scores.softmax(dim=1) if self._stochastic else scores.argmax(dim=1)), memory

    def _constrained(self, inputs: Tensor, allowed: Tensor | None) -> Tensor | None:
        """The allowed treatments that BCQ's imitator finds likely enough.

        Where it finds none so, they are measured against the likeliest allowed one.
        """
        if (flexibility := getattr(self._algorithm.config, "action_flexibility", None)) is None:
            return allowed
        logits = self._call(self._impl.modules.imitator, inputs).logits
        for among in (logits, only_allowed(logits, allowed)):
            allowed = within(allowed, (among - among.amax(dim=1, keepdim=True)).exp() > flexibility)
        return allowed

    def _dose(self, observation: Observation, memory: Any) -> tuple[Any, Any]:
        from d3rlpy.algos import AWAC, IQL

        doses, scaler = observation.doses, self._algorithm.action_scaler
        assert doses

        def to_doses(actions: Tensor) -> Tensor:
            raw = scaler.reverse_transform(actions.to(self._impl.device)) if scaler else actions
            return self._scaled(raw.to(actions.device), doses)

        if not self._stochastic:
            actions, memory = self._run(self._greedy, observation, memory)
            return to_doses(actions), memory
        found, memory = self._run(self._parameters, observation, memory)
        mean, log_sd = found.chunk(2, dim=1)
        squashed = not isinstance(
            self._algorithm, AWAC | IQL
        )  # those add their noise after the tanh
        return self._normal(
            mean if squashed else mean.tanh(), log_sd.exp(), squashed, to_doses, doses
        ), memory

    def _parameters(self, inputs: Tensor, memory: Any) -> tuple[Tensor, Any]:
        output = self._call(self._actor, inputs)
        return torch.cat([output.mu, output.logstd.expand_as(output.mu)], dim=1), None

    def _forward(self, inputs: Tensor, memory: Any) -> tuple[Tensor, Any]:
        if self._values is None:
            return self._logits(inputs, memory)
        return self._call(self._values.compute_expected_q, inputs), None

    def _logits(self, inputs: Tensor, memory: Any) -> tuple[Tensor, Any]:
        if self._actor is None:
            raise StagewiseError("This d3rlpy algorithm has neither Q-values nor probabilities.")
        return self._call(self._actor, inputs).logits, None

    def _greedy(self, inputs: Tensor, memory: Any) -> tuple[Tensor, Any]:
        return self._call(self._impl.predict_best_action, inputs), None

    def _call(self, network: Any, inputs: Tensor) -> Any:
        inputs = inputs.float().to(self._impl.device)
        if scaler := self._algorithm.observation_scaler:
            inputs = scaler.transform(inputs)
        with evaluating(*self._networks):
            return network(inputs)
