"""A plain torch module as a policy."""

import itertools
from typing import Any, get_args

import torch
from torch import Tensor

from stagewise.core.devices import CPU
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
from stagewise.core.outside_models.calling import (
    Call,
    Outputs,
    evaluating,
    find_call,
    is_recurrent,
    require_apart,
)
from stagewise.core.outside_models.flat import FlatModel, Inputs
from stagewise.core.policy import as_probabilities

_RANGES: dict[type, Doses] = {torch.nn.Tanh: Doses(-1, 1), torch.nn.Sigmoid: Doses(0, 1)}


class ModulePolicy(FlatModel):
    """A module from flat observations, or the covariates alone, to scores or doses.

    One that takes an `Observation` is treated as a function of it. The first call finds out which.
    """

    _trusted = True

    def __init__(self, module: torch.nn.Module, stochastic: bool, inputs: Inputs) -> None:
        super().__init__(None, None, stochastic, inputs)
        tensors = itertools.chain(module.parameters(), module.buffers())
        example = next((t for t in tensors if t.is_floating_point()), torch.zeros(0, device=CPU))
        self._module, self._like = module, example.detach().new_zeros(0)
        self._guard = Guard(module, example.device)
        self._takes: dict[tuple[int, ...], str] = {}  # by the problem's sizes
        self._calls: dict[tuple[int, ...], Call] = {}  # by the shape of a patient's inputs
        self._columns, self._arms = slice(None), 0
        last = list(module.modules())[-1]
        self._ends_in_sigmoid = isinstance(last, torch.nn.Sigmoid)
        self._last_range = (
            _RANGES.get(type(last)) if isinstance(module, torch.nn.Sequential) else None
        )

    def scores(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        if self._form(observation) == "observation":
            return as_probabilities(self.act(observation, memory)[0], observation), None
        return super().scores(observation, memory)

    def act(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        if self._form(observation) != "observation":
            return super().act(observation, memory)
        with self._lock, evaluating(self._module):
            if is_recurrent(self._module) and len(observation) > 1:
                require_apart(self._module, self._of_observation, observation)
            choice = self._of_observation(observation)
        if observation.doses is None and (allowed := self._allowed(observation)) is not None:
            choice = narrowed(as_probabilities(choice, observation).log(), allowed).softmax(dim=1)
        return choice, None

    def _of_observation(self, seen: Observation) -> Any:
        return self._guard.call(lambda own, _: (self._module(own), None), seen, None)[0]

    def _dose(self, observation: Observation, memory: Any) -> tuple[Any, Any]:
        doses, own = observation.doses, self._last_range
        assert doses
        stated = self._inputs.action_range or self._chain.action_range
        if own and not stated and (set(doses.low), set(doses.high)) != ({*own.low}, {*own.high}):
            raise StagewiseError(
                f"The module's last layer gives numbers from {own.low[0]:g} to {own.high[0]:g}, "
                f"but the problem has {doses}. To stretch them over that, pass as_policy(module, "
                f"action_range=({own.low[0]:g}, {own.high[0]:g}))."
            )
        found, memory = self._run(self._outputs, observation, memory)
        mean = self._scaled(found[0], doses)
        if not (self._stochastic and len(found) == 2):
            return mean, memory
        sd = self._scaled(found[0] + found[1], doses) - mean
        return torch.distributions.Normal(mean, sd, validate_args=False), memory

    def _outputs(self, inputs: Tensor, memory: Any) -> tuple[Outputs, Any]:
        rows = inputs[:, self._columns].to(self._like)
        with evaluating(self._module):
            return self._call(tuple(rows.shape[1:]))(rows, memory)

    def _call(self, shape: tuple[int, ...]) -> Call:
        if shape not in self._calls:
            self._calls[shape] = find_call(self._module, shape, self._like)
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
        for form in ("observation", *widths):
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
        if self._transforms or is_reshaped:  # wrappers may change the width
            return "current"
        raise StagewiseError(
            f"The module takes none of: flat observations of width {widths['current']} or "
            f"{widths['history']}, the {sizes[0]} covariates, or an Observation. Was it made for "
            f"another problem? It said: {'; '.join(errors[:2])}."
        )

    def _forward(self, inputs: Tensor, memory: Any) -> tuple[Tensor, Any]:
        (outputs, *spread), memory = self._outputs(inputs, memory)
        patients, arms = len(inputs), self._arms
        if not spread and outputs.shape == (patients, arms):
            outputs = outputs.float()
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
            if self._ends_in_sigmoid:
                return torch.stack([1 - outputs, outputs], dim=1).float().log()
            if isinstance(self._module, torch.nn.Linear | torch.nn.Sequential):
                return torch.stack([torch.zeros_like(outputs), outputs], dim=1).float()
        raise StagewiseError(
            "The module returns one number for each patient, which could be a dose, a logit or a "
            f"probability. Return indices from 0 to {self._arms - 1}, or a score for each arm."
        )
