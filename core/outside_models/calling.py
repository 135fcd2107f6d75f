"""How to call a torch module so that each patient's output depends on that patient alone."""

import contextlib
import inspect
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from stagewise.core.errors import StagewiseError
from stagewise.core.observation import Observation
from stagewise.core.seeding import Noise, borrowed_global_rng
from stagewise.core.utilities.nested import select

_OVER_STAGES = (nn.RNNBase, nn.RNNCellBase, nn.MultiheadAttention)
_COMPARED = 8  # patients, whose outputs must not change when the others are taken from the batch
# What a module gave: its tensor, a Categorical's logits, or a Normal's means and deviations.
Outputs = list[Tensor]


@contextlib.contextmanager
def evaluating(*networks: nn.Module) -> Iterator[None]:
    """Without dropout and batch statistics. Each layer then goes back to the mode it had."""
    modes = {layer: layer.training for network in networks for layer in network.modules()}
    for network in networks:
        network.eval()
    try:
        yield
    finally:
        for layer, mode in modes.items():
            layer.training = mode


class Call(NamedTuple):
    """One way to give a module a stage of some patients."""

    module: nn.Module
    stage_axis: int | None = None  # if it takes sequences; otherwise it takes a row a patient
    returns_state: bool = False  # which it is given back; otherwise a sequence is all stages so far
    one_by_one: bool = False  # for a module of rows that mixes them

    def __call__(self, rows: Tensor, memory: Any) -> tuple[Outputs, Any]:
        """On the CPU, a module of rows is checked on these too, and if need be run one by one."""
        if self.one_by_one:
            return self._each(rows), None
        outputs, memory = self.together(rows, memory)
        if memory is None and len(rows) > 1 and rows.is_cpu:
            few = min(len(rows) // 2, _COMPARED)
            if not _same([part[-few:] for part in outputs], self.together(rows[-few:], None)[0]):
                return self._each(rows), None
        return outputs, memory

    def together(self, rows: Tensor, memory: Any) -> tuple[Outputs, Any]:
        """In one batch."""
        axis = self.stage_axis
        inputs = rows if axis is None else rows.unsqueeze(axis)
        if self.returns_state:
            returned, memory = self.module(inputs, memory)
        elif axis is None:
            returned = self.module(inputs)
        else:
            memory = inputs if memory is None else torch.cat([memory, inputs], dim=axis)
            returned = self.module(memory)
        outputs = _as_outputs(returned)
        if axis is not None:
            outputs = [part.select(axis, -1) if part.ndim == 3 else part for part in outputs]
        return outputs, memory

    def _each(self, rows: Tensor) -> Outputs:
        found = [self.together(row, None)[0] for row in rows.split(1)]
        return [torch.cat(parts) for parts in zip(*found, strict=True)]


def is_recurrent(module: nn.Module) -> bool:
    """Whether it has a layer that would take the rows of a batch for a sequence."""
    return any(isinstance(layer, _OVER_STAGES) for layer in module.modules())


def require_apart(module: nn.Module, call: Callable[[Observation], Any], seen: Observation) -> None:
    """Refuse a module of an `Observation` whose outputs for some patients need the others."""
    few = min(len(seen) // 2, _COMPARED)
    rows = torch.arange(len(seen) - few, len(seen), device=seen.covariates.device)
    together, apart = (_as_outputs(call(own)) for own in (seen, select(seen, rows)))
    if not _same([part[-few:] for part in together], apart):
        raise _unusable(module, "mixes the patients of a batch")


def find_call(module: nn.Module, shape: tuple[int, ...], like: Tensor) -> Call:
    """The first way that keeps patients apart, over two stages of made-up rows of this shape.

    If the module runs in none of them, its own first error is raised.
    """
    stages = Noise(0).uniform(2, 2 * _COMPARED, *shape).to(like)
    calls, errors = [Call(module)], []
    if is_recurrent(module):
        takes_state = len(inspect.signature(module.forward).parameters) > 1
        states = (True, False) if takes_state else (False,)
        calls = [Call(module, axis, state) for state in states for axis in (None, 1, 0)]
    for call in calls:
        try:
            first, again = _run(call, stages), _run(call, stages)
            alone = _run(call, stages[:, _COMPARED:]) if _same(first, again) else None
        except Exception as error:
            errors.append(error)
            continue
        if alone is None:
            raise _unusable(module, "gives other outputs when it is given the same inputs again")
        if _same([part[_COMPARED:] for part in first], alone):
            return call
    if len(errors) == len(calls):
        raise errors[0]
    if is_recurrent(module):
        raise _unusable(module, "mixes the patients of a batch, however they are laid out")
    return Call(module, one_by_one=True)


def _run(call: Call, stages: Tensor) -> Outputs:
    """The last stage's outputs."""
    outputs, memory = Outputs(), None
    with borrowed_global_rng(0), torch.no_grad():
        for rows in stages:
            outputs, memory = call.together(rows.clone(), memory)
    return outputs


def _same(first: Outputs, second: Outputs) -> bool:
    return all(
        mine.shape == theirs.shape
        and torch.allclose(mine.float(), theirs.float(), rtol=1e-3, atol=1e-4, equal_nan=True)
        for mine, theirs in zip(first, second, strict=True)
    )


def _as_outputs(returned: Any) -> Outputs:
    if isinstance(returned, torch.distributions.Independent):
        returned = returned.base_dist
    if isinstance(returned, torch.distributions.Normal):
        return [returned.mean, returned.stddev]
    if isinstance(returned, torch.distributions.Categorical):
        return [returned.logits]
    if not isinstance(returned, Tensor):
        raise StagewiseError(
            "The module must return a score for each treatment, doses, a Categorical or a Normal, "
            f"not {type(returned).__name__}. Wrap it in a module that does."
        )
    return [torch.atleast_1d(returned)]


def _unusable(module: nn.Module, fault: str) -> StagewiseError:
    return StagewiseError(
        f"The module {type(module).__name__} {fault}. A recurrent one must take whole sequences, "
        "or take its state as a second argument and return it. Otherwise write a Policy, and keep "
        "the state in its memory."
    )
