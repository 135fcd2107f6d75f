"""What the models of flat observations share: being given the inputs that they were trained on."""

import threading
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, get_args

import numpy as np
import torch
from torch import Tensor

from stagewise.core.doses import Doses, needs_arms
from stagewise.core.errors import StagewiseError
from stagewise.core.guard import Guard
from stagewise.core.masks import narrowed, only_allowed, pick, within
from stagewise.core.observation import (
    FlatLayout,
    Observation,
    ObservationKind,
    WrappedObservation,
    flatten,
)
from stagewise.core.outside_models.gymnasium import Chain, Step, follow, stateless
from stagewise.core.policy import Policy
from stagewise.core.utilities.nested import map_tensors

Network = Callable[[Tensor, Any], tuple[Any, Any]]  # from inputs and its state, to outputs and that


class Inputs(NamedTuple):
    """What the user said about a model's inputs: the arguments of `as_policy`."""

    env: Any
    normalizer: Any
    observation: ObservationKind | None
    action_mask: Callable[[Observation], Any] | None
    transfer: bool
    action_range: Doses | None  # what the model's outputs span, if they are not doses themselves
    q_gamma: float | None  # the discount, if its scores are Q-values


class _Memory(NamedTuple):
    flat: Tensor | None
    transforms: dict[int, Any]
    model: Any


class FlatModel(Policy):
    """A model that scores each treatment, or gives doses. `shape` is that of its inputs."""

    def __init__(
        self,
        shape: Sequence[int] | None,
        arms: int | None,
        stochastic: bool,
        inputs: Inputs,
        chain: Chain | None = None,
    ) -> None:
        self.arms, self._stochastic, self._inputs = arms, stochastic, inputs
        self._shape = None if shape is None else tuple(shape)
        self._chain = chain or follow(inputs.env)
        self._normalizers = _normalizers(inputs.normalizer)
        self._mask_guard = Guard(inputs.action_mask)
        self.q_gamma = 1.0 if inputs.q_gamma is None else inputs.q_gamma
        self._lock = threading.Lock()  # other libraries' models keep state between calls

    @abstractmethod
    def _forward(self, inputs: Tensor, memory: Any) -> tuple[Tensor, Any]:
        """`[n, arms]` scores, on any device."""

    @abstractmethod
    def _dose(self, observation: Observation, memory: Any) -> tuple[Any, Any]:
        """`act`, where the actions are doses."""

    def _span(self, seen: Observation) -> Doses | None:
        """The range of the model's actions, if that is to be stretched over the doses."""
        ranges = (step.action_range for step in reversed(self._chain.left_to_do(seen)))
        return self._inputs.action_range or next(filter(None, ranges), None)

    def _scaled(self, outputs: Tensor, seen: Observation) -> Tensor:
        """The doses that a model's actions stand for."""
        doses, span = seen.doses, self._span(seen)
        assert doses
        outputs = doses.shaped(outputs, len(outputs), "the model's output")
        if span is not None and span.count not in (1, doses.count):
            raise StagewiseError(
                f"The model gives {span.count} doses, but this problem has {doses}."
            )
        return (
            outputs if span is None or span.fits(doses) else doses.from_unit(span.to_unit(outputs))
        )

    def _allowed(self, seen: Observation) -> Tensor | None:
        """What the model chooses among. One that was trained without masks gets none."""
        if (function := self._inputs.action_mask) is None:
            return None

        def asked(copy: Observation, _: Any) -> tuple[Any, bool]:
            mask = function(copy)
            return ([] if mask is None else mask), mask is None

        mask, allows_all = self._mask_guard.call(asked, seen, None)
        if allows_all:
            return None
        if mask.shape not in ((seen.arms,), (len(seen), seen.arms)):
            raise StagewiseError(
                f"action_mask must return shape [{len(seen)}, {seen.arms}], or None."
            )
        return within(None, mask.bool().expand(len(seen), -1))

    def _check_problem(self, simulator: Any) -> None:
        trained = self._chain.simulator
        if trained is not None and (difference := trained.stepper.difference(simulator.stepper)):
            same_shape = trained.stepper.shape == simulator.stepper.shape
            if not (same_shape and self._inputs.transfer):
                raise StagewiseError(
                    f"The model was trained on another problem: {difference}. Pass its own "
                    "environment as the simulator"
                    + (", or as_policy(model, transfer=True)." if same_shape else ".")
                )

    def scores(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        scores, memory = self._run(self._forward, observation, memory)
        return narrowed(scores, self._allowed(observation)), memory

    def act(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        if observation.doses is not None:
            return self._dose(observation, memory)
        scores, memory = self.scores(observation, memory)
        return (scores.softmax(dim=1) if self._stochastic else scores.argmax(dim=1)), memory

    def q_values(
        self, observation: Observation, memory: Any = None, doses: Tensor | None = None
    ) -> Tensor:
        if self._inputs.q_gamma is None:
            return super().q_values(observation)
        if observation.doses is not None:
            raise needs_arms("q_gamma", ", or write a Policy with q_values")
        return only_allowed(self._run(self._forward, observation, memory)[0], observation.allowed)

    def _run(self, network: Network, seen: Observation, memory: Any) -> tuple[Any, Any]:
        """A stepped environment's own observations go in, after any wrapper that it lacks."""
        before, held, state = memory or _Memory(None, {}, None)
        kind, device = self._kind(seen), seen.covariates.device
        if isinstance(seen, WrappedObservation) and seen.shows(kind):
            inputs = (flat := seen.raw).clone()
        else:
            flat = flatten(seen, kind, before)
            inputs = flat.clone() if kind == "history" else flat
        held = dict(held)
        for index, step in enumerate([*self._chain.left_to_do(seen), *self._normalizers]):
            if step.redo and not step.is_done(seen, tuple(inputs.shape[1:])):
                array, held[index] = step.redo(inputs.cpu().numpy(), held.get(index))
                inputs = torch.tensor(np.asarray(array))
        if self._shape not in (None, inputs.shape[1:]):
            raise self._misfit(seen)
        with self._lock:
            outputs, state = network(inputs, state)
        kept = _Memory(flat if kind == "history" else None, held, state)
        needed = any(part is not None for part in (kept.flat, state, *held.values()))
        return map_tensors(lambda part: part.to(device), outputs), kept if needed else None

    def _kind(self, seen: Observation) -> ObservationKind:
        """As stated, or as in the model's environment, or else as its input's length tells."""
        if stated := self._inputs.observation or self._chain.kind:
            return stated
        kinds = get_args(ObservationKind)
        return next(
            (k for k in kinds if self._shape == (FlatLayout.like(k, seen).size,)), "current"
        )

    def _misfit(self, seen: Observation) -> StagewiseError:
        return StagewiseError(
            f"The model takes observations of shape {list(self._shape or ())}, which does not fit "
            f"horizon={seen.horizon} with {seen.covariates.shape[1]} covariates and "
            f"{seen.doses or f'{seen.arms} arms'}. If wrappers reshaped them in training, pass "
            "as_policy(model, env=wrapped_env)."
        )


def kept_within(own: Tensor, scores: Tensor, allowed: Tensor | None) -> Tensor:
    """A model's own probabilities among the allowed treatments; or its picks, and where one is not
    allowed the best that is."""
    if allowed is None:
        return own
    own = own.to(allowed.device)
    if own.ndim == 2:
        return narrowed(own.log(), allowed).softmax(dim=1)
    return own.where(pick(allowed, own), narrowed(scores.to(own.device), allowed).argmax(dim=1))


def _normalizers(normalizer: Any) -> list[Step]:
    if normalizer is None or normalizer is False:
        return []
    for name in ("normalize_obs", "transform", "__call__"):
        if function := getattr(normalizer, name, None):
            return [Step(type(normalizer).__name__, stateless(function))]
    raise StagewiseError(
        "normalizer must be a VecNormalize, a fitted transformer, a function or False, not "
        f"{type(normalizer).__name__}. Pass a wrapped environment as env."
    )
