"""What a torch module is seen to do. Its classes tell nothing: a saved one has lost them."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from stagewise.core.errors import StagewiseError
from stagewise.core.outside_models.calling import Call, Outputs, evaluating
from stagewise.core.seeding import Noise, borrowed_global_rng

COMPARED = 64  # patients
# TorchScript otherwise fuses operations after a few calls, which changes their rounding.
_as_written = functools.partial(torch.jit.optimized_execution, False)  # type: ignore[attr-defined]
WRITE_A_POLICY = "Write a Policy, and keep any state in its memory."
HOW_TO_STATE = (
    'If it takes a sequence, say how: as_policy(module, sequence="batch_first") for [patients, '
    'stages, size], "time_first", or "unbatched" for one patient\'s [stages, size]. Add state=True '
    'if it takes its state and returns it. If it has no memory, pass sequence="none".'
)


def verified(call: Call, shape: tuple[int, ...], like: Tensor) -> Call:
    """`call`, once it has kept made-up patients apart over two stages, and forgotten nothing."""
    noise, size = Noise(0), (3, COMPARED, *shape)
    mild, wild = noise.uniform(*size).to(like), 4 * noise.normal(*size).to(like)
    with borrowed_global_rng(0):
        if _run(call, mild[:1])[0].shape != _run(call, mild[:2])[0].shape:
            call = call._replace(answers_each_stage=True)
        _try(call, mild)
        try:  # only wild numbers may sway a module that returns its picks, but it may reject them
            _run(call, wild)
        except Exception:
            return call
        _try(call, wild)
    return call


def _try(call: Call, stages: Tensor) -> None:
    def after(earlier: Tensor) -> Outputs:
        with borrowed_global_rng(0):
            _run(call, earlier)
            return _run(call, stages[2:])

    if not _same(after(stages[:1]), after(stages[1:2]), 0):
        raise StagewiseError(
            "The module gives other outputs when it is given the same inputs again. "
            + WRITE_A_POLICY
        )
    everyone = torch.arange(COMPARED, device=stages.device)
    require_apart(lambda rows: _run(call, stages[:2, rows]), everyone, HOW_TO_STATE)
    if not (call.sequence or call.state) and _has_memory(call, stages):
        raise StagewiseError(f"The module takes sequences as well as rows. {HOW_TO_STATE}")


def require_apart(run: Callable[[Tensor], Outputs], rows: Tensor, remedy: str) -> None:
    """Refuse a module whose outputs need a patient's neighbours, or their place in the batch.

    `run` gives its outputs for the patients at `rows`, which count from 0 in pairs. The batch keeps
    its shape as the neighbours change, so the rounding does too, and outputs must be exactly equal.
    """

    def are_apart(usual: Outputs, twins: Outputs, drew: bool = False) -> bool:
        return all(
            len(own) == len(rows)
            and _same([own[1::2]], [twin[1::2]], 0)
            and (drew or _same([twin[::2]], [twin[1::2]]))
            for own, twin in zip(usual, twins, strict=True)
        )

    def seeded(rows: Tensor) -> tuple[Outputs, bool]:
        with borrowed_global_rng(0) as has_drawn, _as_written():
            return run(rows), has_drawn()

    # The first try is the quick one. The second allows for a module that draws.
    if not (are_apart(run(rows), run(rows | 1)) or are_apart(seeded(rows)[0], *seeded(rows | 1))):
        raise StagewiseError(f"The module mixes the patients of a batch. {remedy}")


def _has_memory(call: Call, stages: Tensor) -> bool:
    """Whether it takes a row for a sequence of one stage, and also heeds an earlier stage."""
    for sequence in ("batch_first", "time_first"):
        along = call._replace(sequence=sequence)
        with contextlib.suppress(Exception):  # it takes no such sequences
            alone, first, second = (_run(along, stages[own]) for own in ([2], [0, 2], [1, 2]))
            fits = first[0].shape == alone[0].shape and _same(alone, _run(call, stages[2:]))
            heeds = _same(first, _run(along, stages[[0, 2]]), 0) and not _same(first, second, 0)
            if fits and heeds and not _flattens(call, stages, first):
                return True
    return False


def _flattens(call: Call, stages: Tensor, outputs: Outputs) -> bool:
    """Whether it takes rows of any length, and two stages are only a longer one to it."""
    with contextlib.suppress(Exception):
        _run(call, torch.cat([stages, stages[:, :, :1]], dim=2))
        return _same(outputs, _run(call, torch.cat([stages[:1], stages[2:]], dim=2)))
    return False


def _run(call: Call, stages: Tensor) -> Outputs:
    """The last stage's outputs."""
    outputs, memory = Outputs(), None
    with torch.no_grad(), _as_written():
        for rows in stages:
            outputs, memory = call(rows.clone(), memory)
    return outputs


def _same(first: Outputs, second: Outputs, tolerance: float = 1e-3) -> bool:
    return all(
        mine.shape == theirs.shape
        and (
            mine.equal(theirs)
            or mine.float().allclose(theirs.float(), tolerance, tolerance / 10, equal_nan=True)
        )
        for mine, theirs in zip(first, second, strict=True)
    )


def last_operation(call: Call, rows: Tensor) -> str:
    """torch's name for the operation that gives a module's outputs, such as `tanh`."""
    rows = rows[:1] if call.sequence in ("unbatched", "none") else rows
    with borrowed_global_rng(0), evaluating(call.module), _as_written(), _Makers() as makers:
        outputs = call.together(rows, None)[0]
    return makers.names.get(outputs[0].untyped_storage().data_ptr(), "")


class _Makers(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.names: dict[int, str] = {}  # by the address of what each operation wrote

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # skipping it would import it, which takes a second

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = func(*args, **kwargs or {}), func.overloadpacket.__name__
        if isinstance(result, Tensor) and not func.is_view and name != "_unsafe_view":
            self.names[result.untyped_storage().data_ptr()] = name.rstrip("_")
        return result
