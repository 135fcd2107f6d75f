"""How a torch module is given a stage of some patients."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor, nn

from stagewise.core.errors import StagewiseError

SequenceKind = Literal["batch_first", "time_first", "unbatched", "none"]
# What a module gave: its tensor, a Categorical's logits, or a Normal's means and deviations.
Outputs = list[Tensor]


@contextlib.contextmanager
def evaluating(*networks: nn.Module) -> Iterator[None]:
    """Without dropout and batch statistics. Each layer then goes back to the mode it had."""
    layers = (layer for network in networks for layer in network.modules())
    training = [layer for layer in layers if getattr(layer, "training", False)]
    for network in networks if training else ():
        with contextlib.suppress(NotImplementedError):  # an exported one has a single mode
            network.eval()
    try:
        yield
    finally:
        for layer in training:
            layer.training = True


class Call(NamedTuple):
    """A module, with the `sequence` and `state` of `as_policy`."""

    module: nn.Module
    sequence: SequenceKind | None = None
    state: bool | Callable[[int], Any] = False
    answers_each_stage: bool = False  # of a sequence, and not only the latest

    def __call__(self, rows: Tensor, memory: Any) -> tuple[Outputs, Any]:
        """The outputs with a row for each patient, and the next stage's `memory`."""
        if self.sequence not in ("unbatched", "none"):
            return self.together(rows, memory)
        each = map(self.together, rows.split(1), memory or [None] * len(rows))
        outputs, memory = zip(*each, strict=True)
        return [torch.stack(parts).flatten(1) for parts in zip(*outputs, strict=True)], memory

    def together(self, rows: Tensor, memory: Any) -> tuple[Outputs, Any]:
        """In one call of the module."""
        axis = 1 if self.sequence == "batch_first" else 0
        is_stacked = self.sequence in ("batch_first", "time_first")
        inputs = rows.unsqueeze(axis) if is_stacked else rows
        if self.state:
            first = self.state(len(rows)) if memory is None and callable(self.state) else memory
            returned, memory = self.module(inputs, first)
        elif is_stacked or self.sequence == "unbatched":
            memory = inputs if memory is None else torch.cat([memory, inputs], dim=axis)
            returned = self.module(memory.clone())
        else:
            returned = self.module(inputs)
        return [
            part.select(axis, -1) if self.answers_each_stage or part.ndim == 3 else part
            for part in as_outputs(returned)
        ], memory


def as_outputs(returned: Any) -> Outputs:
    """The tensors in what a module returned."""
    if isinstance(returned, torch.distributions.Independent):
        returned = returned.base_dist
    if isinstance(returned, torch.distributions.Normal):
        return [returned.mean, returned.stddev]
    if isinstance(returned, torch.distributions.Categorical):
        return [returned.logits]
    if not isinstance(returned, Tensor):
        raise StagewiseError(
            "The module must return a score for each treatment, doses, a Categorical or a Normal, "
            f"not {type(returned).__name__}. Wrap it in a module that does; or if it takes its "
            "state as a second argument and returns it, pass as_policy(module, state=True)."
        )
    return [torch.atleast_1d(returned)]
