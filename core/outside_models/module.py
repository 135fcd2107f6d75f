"""A plain torch module as a policy."""

import itertools
from collections.abc import Callable
from functools import cache
from typing import Any, get_args

import torch
from torch import Tensor

from stagewise.core.devices import CPU
from stagewise.core.distributions import median
from stagewise.core.doses import Doses
from stagewise.core.errors import StagewiseError
from stagewise.core.guard import Guard
from stagewise.core.masks import is_distribution, narrowed
from stagewise.core.observation import (
    FlatLayout,
    Observation,
    ObservationKind,
    WrappedObservation,
    one_hot,
)
from stagewise.core.outside_models import trials
from stagewise.core.outside_models.calling import Call, Outputs, evaluating
from stagewise.core.outside_models.flat import FlatModel, Inputs
from stagewise.core.policy import as_probabilities, check_shape
from stagewise.core.utilities.nested import select

_RANGES = {"tanh": Doses(-1, 1), "sigmoid": Doses(0, 1)}  # by a module's last operation
_SIGNED = {"addmm", "mm", "tanh"}  # those whose result is read as a logit


class ModulePolicy(FlatModel):
    """A module from flat observations, or the covariates alone, to scores or doses.

    One that takes an `Observation` is treated as a function of it. The first call finds out which.
    """

    _trusted = True

    def __init__(self, stated: Call, stochastic: bool, inputs: Inputs) -> None:
        super().__init__(None, None, stochastic, inputs)
        self._stated, module = stated, stated.module
        tensors = itertools.chain(module.parameters(), module.buffers())
        example = next((t for t in tensors if t.is_floating_point()), torch.zeros(0, device=CPU))
        self._module, self._like = module, example.detach().new_zeros(0)
        self._guard = Guard(module, example.device)
        self._takes: dict[tuple[int, ...], str] = {}  # by the problem's sizes
        self._calls: dict[tuple[int, ...], Call] = {}  # by the shape of a patient's inputs
        self._columns, self._arms = slice(None), 0
        self._last_operation: Callable[[], str] = str  # found out only if it matters

    def scores(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        if self._form(observation) == "observation":
            return as_probabilities(self.act(observation, memory)[0], observation), None
        return super().scores(observation, memory)

    def act(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        if self._form(observation) != "observation":
            return super().act(observation, memory)
        with self._lock, evaluating(self._module):
            self._require_apart(self._compared, observation, trials.WRITE_A_POLICY)
            choice = self._of_observation(observation)
        if observation.doses is None and (allowed := self._allowed(observation)) is not None:
            choice = narrowed(as_probabilities(choice, observation).log(), allowed).softmax(dim=1)
        return choice, None

    def _of_observation(self, seen: Observation) -> Any:
        return self._guard.call(lambda own, _: (self._module(own), None), seen, None)[0]

    def _compared(self, seen: Observation) -> Outputs:
        choice = check_shape(self._of_observation(seen), seen)
        return [median(choice, seen.last_action) if seen.doses else choice]

    def _require_apart(self, call: Any, batch: Tensor | Observation, remedy: str) -> None:
        """On real patients too. A GPU is made to wait for that only at a first stage."""
        device = (batch if isinstance(batch, Tensor) else batch.covariates).device
        if len(batch) > 1 and (device == CPU or getattr(batch, "stage", None) == 0):
            rows = torch.arange(min(len(batch) // 2 * 2, trials.COMPARED), device=device)
            trials.require_apart(lambda own: call(select(batch, own)), rows, remedy)

    def _dose(self, observation: Observation, memory: Any) -> tuple[Any, Any]:
        doses = observation.doses
        assert doses
        found, memory = self._run(self._outputs, observation, memory)
        with self._lock:
            own = None if self._span(observation) else _RANGES.get(self._last_operation())
        if own and (set(doses.low), set(doses.high)) != ({*own.low}, {*own.high}):
            raise StagewiseError(
                f"The module's last layer gives numbers from {own.low[0]:g} to {own.high[0]:g}, "
                f"but the problem has {doses}. To stretch them over that, pass as_policy(module, "
                f"action_range=({own.low[0]:g}, {own.high[0]:g}))."
            )
        mean = self._scaled(found[0], observation)
        if not (self._stochastic and len(found) == 2):
            return mean, memory
        sd = self._scaled(found[0] + found[1], observation) - mean
        return torch.distributions.Normal(mean, sd, validate_args=False), memory

    def _outputs(self, inputs: Tensor, memory: Any) -> tuple[Outputs, Any]:
        rows = inputs[:, self._columns].to(self._like).contiguous()
        with evaluating(self._module):
            try:
                call = self._call(shape := tuple(rows.shape[1:]))
            except (RuntimeError, IndexError, TypeError, AssertionError) as error:
                said = f"The module fails on observations of shape {list(shape)}: {error}"
                raise StagewiseError(f"{said}. {trials.HOW_TO_STATE}") from error
            if not (call.sequence or call.state):
                self._require_apart(lambda own: call(own, None)[0], rows, trials.HOW_TO_STATE)
            return call(rows, memory)

    def _call(self, shape: tuple[int, ...]) -> Call:
        if shape not in self._calls:
            self._calls[shape] = call = trials.verified(self._stated, shape, self._like)
            rows = self._like.new_ones(2, *shape)
            self._last_operation = cache(lambda: trials.last_operation(call, rows))
        return self._calls[shape]

    def _kind(self, seen: Observation) -> ObservationKind:
        return "history" if self._form(seen) == "history" else "current"

    def _form(self, seen: Observation) -> str:
        sizes = (seen.covariates.shape[1], seen.horizon, seen.arms)
        with self._lock, evaluating(self._module):
            if sizes not in self._takes:
                self._takes[sizes] = self._probe(seen, sizes)
            self._arms = seen.arms
            self._columns = slice(sizes[0] if self._takes[sizes] == "covariates" else None)
        return self._takes[sizes]

    def _probe(self, seen: Observation, sizes: tuple[int, int, int]) -> str:
        if (stated := self._inputs.observation or self._chain.kind) is not None:
            return stated
        widths = {kind: FlatLayout.like(kind, seen).size for kind in get_args(ObservationKind)}
        widths["covariates"] = sizes[0]
        if is_reshaped := isinstance(seen, WrappedObservation) and seen.kind is None:
            widths = {}
        errors = []
        is_stated = self._stated.sequence or self._stated.state
        for form in widths if is_stated else ("observation", *widths):
            try:
                if form == "observation":
                    self._of_observation(seen)
                else:
                    self._call((widths[form],))
            except Exception as error:
                if isinstance(error, StagewiseError) and form != "observation":
                    raise  # it takes this width, and has another fault
                errors.append(f"{form}: {str(error).partition(chr(10))[0]}")
            else:
                return form
        if self._chain.steps or self._normalizers or is_reshaped:  # wrappers may change the width
            return "current"
        raise StagewiseError(
            f"The module takes none of: flat observations of width {widths['current']} or "
            f"{widths['history']}, the {sizes[0]} covariates, or an Observation. Was it made for "
            f"another problem? It said: {'; '.join(errors[:2])}. {trials.HOW_TO_STATE}"
        )

    def _forward(self, inputs: Tensor, memory: Any) -> tuple[Tensor, Any]:
        (outputs, *spread), memory = self._outputs(inputs, memory)
        patients, arms = len(inputs), self._arms
        if not spread and outputs.shape == (patients, arms):
            outputs = outputs.float()
            if self._inputs.q_gamma is not None:
                return outputs, memory
            chances = is_distribution(outputs)[:, None]  # it ends in a softmax
            return torch.where(chances, outputs.log(), outputs), memory
        if not spread and outputs.shape in ((patients,), (patients, 1)):
            return self._from_one_column(outputs.flatten()), memory
        raise StagewiseError(
            f"The module must return a score for each treatment, of shape [{patients}, {arms}], "
            f"not {'a Normal' if spread else list(outputs.shape)}. Wrap it in a module that does."
        )

    def _from_one_column(self, outputs: Tensor) -> Tensor:
        """Treatment indices; or, with two arms, treatment 1's probability or its logit."""
        if not outputs.is_floating_point() and ((outputs >= 0) & (outputs < self._arms)).all():
            return one_hot(outputs.long(), self._arms).log()
        if self._arms == 2 and outputs.is_floating_point():
            if self._last_operation() == "sigmoid":
                return torch.stack([1 - outputs, outputs], dim=1).float().log()
            if self._last_operation() in _SIGNED:
                return torch.stack([torch.zeros_like(outputs), outputs], dim=1).float()
        raise StagewiseError(
            "The module returns one number for each patient, which could be a dose, a logit or a "
            f"probability. Return indices from 0 to {self._arms - 1}, or a score for each arm."
        )
