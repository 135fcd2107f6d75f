"""d3rlpy's algorithms as policies."""

import contextlib
import io
import warnings
from collections.abc import Iterator
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from stagewise.core.devices import kept_precision
from stagewise.core.doses import Doses
from stagewise.core.errors import StagewiseError, require
from stagewise.core.masks import only_allowed, within
from stagewise.core.observation import Observation
from stagewise.core.outside_models.calling import evaluating
from stagewise.core.outside_models.flat import FlatModel, Inputs, kept_within
from stagewise.core.outside_models.sampling import Gaussian, as_arms, confirmed


@contextlib.contextmanager
def quiet_d3rlpy() -> Iterator[ModuleType]:
    """d3rlpy, without its import notice and log lines, and without the TF32 that it turns on."""
    with contextlib.redirect_stderr(io.StringIO()), kept_precision():
        d3rlpy = require("d3rlpy", "rl")
    with contextlib.redirect_stdout(io.StringIO()):
        yield d3rlpy


class D3rlpyPolicy(FlatModel):
    """It acts by its own `predict` or `sample_action`.

    Its scores are its Q-values or, without any, the logarithms of its action probabilities.
    """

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
        self._device, self._warned = torch.device(self._impl.device), False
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

        def chosen(inputs: Tensor, memory: Any) -> tuple[Tensor, Any]:
            if self._stochastic and self._values is None:
                own = self._call(self._actor, inputs).probs  # a clone's sample_action is greedy
            elif self._stochastic:
                candidate = self._call(self._actor, inputs)
                own = as_arms(confirmed([candidate], lambda: self._sampled(inputs), self._device))
            else:
                own = self._predicted(inputs)
            if allowed is None:
                return own, None
            scores, _ = (self._forward if self._actor is None else self._logits)(inputs, memory)
            among = self._constrained(inputs, allowed.to(scores.device))
            return kept_within(own, scores, among), None

        return self._run(chosen, observation, memory)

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
        doses, scaler = observation.doses, self._algorithm.action_scaler
        assert doses
        if not (scaler or self._span(observation)):
            self._warn_of_reach(doses)

        def unscaled(actions: Tensor) -> Tensor:
            raw = scaler.reverse_transform(actions.to(self._device)) if scaler else actions
            return raw.to(actions.device)

        def chosen(inputs: Tensor, memory: Any) -> tuple[Any, Any]:
            if not self._stochastic:
                return self._predicted(inputs), None
            output = self._call(self._actor, inputs)
            sd = output.logstd.exp().expand_as(output.mu)
            # An algorithm adds its noise before the tanh, or else after it and then clips.
            both = [Gaussian(output.mu, sd, True), Gaussian(output.mu.tanh(), sd, False)]
            return confirmed(both, lambda: self._sampled(inputs), self._device, unscaled), None

        found, memory = self._run(chosen, observation, memory)
        if isinstance(found, Tensor):
            return self._scaled(found, observation), memory
        return found.of_doses(lambda own: self._scaled(unscaled(own), observation), doses), memory

    def _warn_of_reach(self, doses: Doses) -> None:
        if not self._warned and (min(doses.low) < -1 or max(doses.high) > 1):
            self._warned = True
            warnings.warn(
                f"d3rlpy's {type(self._algorithm).__name__} has no action scaler, so it gives only "
                f"-1 to 1, but the range is {doses}. Train it with a MinMaxActionScaler, or pass "
                "as_policy(model, action_range=(-1, 1)) if it was trained on that scale.",
                stacklevel=2,
            )

    def _forward(self, inputs: Tensor, memory: Any) -> tuple[Tensor, Any]:
        if self._values is None:
            return self._logits(inputs, memory)
        return self._call(self._values.compute_expected_q, inputs), None

    def _logits(self, inputs: Tensor, memory: Any) -> tuple[Tensor, Any]:
        if self._actor is None:
            raise StagewiseError("This d3rlpy algorithm has neither Q-values nor probabilities.")
        return self._call(self._actor, inputs).logits, None

    def _predicted(self, inputs: Tensor) -> Tensor:
        return self._asked(self._algorithm.predict, inputs)

    def _sampled(self, inputs: Tensor) -> Tensor:
        return self._asked(self._algorithm.sample_action, inputs)

    def _asked(self, method: Any, inputs: Tensor) -> Tensor:
        with evaluating(*self._networks):
            return torch.as_tensor(method(inputs.float().cpu().numpy()))

    def _call(self, network: Any, inputs: Tensor) -> Any:
        inputs = inputs.float().to(self._device)
        if scaler := self._algorithm.observation_scaler:
            inputs = scaler.transform(inputs)
        with evaluating(*self._networks):
            return network(inputs)
