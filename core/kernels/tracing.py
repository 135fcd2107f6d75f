"""Running torch code for one patient, and writing down its arithmetic as a `Program`.

The code runs as usual, on real numbers. An operation on constants alone is simply run. Any other
also goes through its rule, which says what each element of the result is.
"""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch._decomp import decomposition_table
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _get_current_dispatch_mode

from stagewise.core.kernels import elementwise, indexing, reductions
from stagewise.core.kernels.program import Nodes, NotTraceableError, Program, each
from stagewise.core.kernels.twins import Twins, address

_RULES = indexing.RULES | reductions.RULES
_HAS_RULE = {*_RULES, *indexing.MOVES, *elementwise.ARITHMETIC, *elementwise.TESTS}
_READS_VALUES = {"_local_scalar_dense", "is_nonzero", "equal", "nonzero", "masked_select"}
_LEAVES_TORCH = {Tensor.numpy, Tensor.tolist, Tensor.__array__, Tensor.__dlpack__}


def is_tracing() -> bool:
    """For a check of the patients' values, which a kernel cannot make."""
    return isinstance(_get_current_dispatch_mode(), Tracer)


class Tracer(TorchDispatchMode):
    """Within it, operations on the tensors that were given to `watch` are added to a program."""

    def __init__(self) -> None:
        super().__init__()
        self.program = Program()
        self.twins = Twins(self.program)
        self.read: dict[int, Tensor] = {}  # those from before the trace, by their storage's address
        self._made: dict[int, Tensor] = {}  # by the address of their storage
        self._inputs = 0

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # skipping it would import it, which takes a second

    def watch(self, tensor: Tensor) -> Tensor:
        """Make a new tensor of one patient the program's next input."""
        array, self._inputs = self._inputs, self._inputs + 1
        columns = range(tensor.numel())
        nodes = [self.program.step("input", tensor.dtype, detail=(array, k)) for k in columns]
        self.twins.write(tensor, np.array(nodes))
        self._made[address(tensor)] = tensor
        return tensor

    def built_in(self) -> list[Tensor]:
        """The tensors from before the trace that the program would not see change."""
        return [tensor for place, tensor in self.read.items() if place in self.twins.built_in]

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, _name_of(func)
        tensors = list(_tensors([*args, *kwargs.values()]))
        older = [one for one in tensors if address(one) not in self._made and one.numel()]
        writes = func._schema.is_mutable and torch.Tag.inplace_view not in func.tags
        if torch.Tag.nondeterministic_seeded in func.tags:
            raise NotTraceableError("it draws random numbers that are not from `noise`")
        if writes and ("out" in kwargs or any(one is args[0] for one in older)):
            raise NotTraceableError("it writes to a tensor that it keeps, or to `out`")
        if name != "lift_fresh":
            self.read |= {address(one): one for one in older if address(one) not in self.read}
        if _takes_only_form(func):
            return self._run(func, args, kwargs)
        if not any(map(self.twins.varies, tensors)):
            self.twins.built_in.update(map(address, older))
            return self._run(func, args, kwargs)
        if name in _READS_VALUES:
            raise NotTraceableError(indexing.DEPENDS_ON_VALUES)
        if name not in _HAS_RULE:
            return self._decomposed(func, args, kwargs)
        if writes:
            self.twins.before_writing(args[0])
        result = self._run(func, args, kwargs)
        results = list(_tensors([result]))
        if results[0].numel():
            found = self._nodes(func, results[0].dtype, args, kwargs)
            for tensor, nodes in zip(results, found, strict=False):
                self.twins.write(tensor, nodes)
        return result

    def _run(self, func: Any, args: Any, kwargs: Any) -> Any:
        result = func(*args, **kwargs)
        for tensor in _tensors([result]):
            if address(tensor) not in self.read:
                self._made.setdefault(address(tensor), tensor)
        return result

    def _decomposed(self, func: Any, args: Any, kwargs: Any) -> Any:
        """torch can write many of its operations in simpler ones."""
        with self:
            result = decomposition_table.get(func, func.decompose)(*args, **kwargs)
        if result is NotImplemented:
            raise NotTraceableError(f"there is no scalar rule for {_name_of(func)}")
        return result

    def _nodes(self, func: Any, kind: torch.dtype, args: Any, kwargs: Any) -> list[Nodes]:
        """Those of each result. `kind` is that of the first."""
        name = _name_of(func)
        if name in indexing.MOVES:
            return [np.asarray(indexing.moved(self.twins, kind, func, *args))]
        if name in _RULES:
            found = _RULES[name](self.twins, kind, *args, **kwargs)
            return found if isinstance(found, list) else [found]
        rule = elementwise.ARITHMETIC.get(name) or elementwise.TESTS[name]
        if name in elementwise.TESTS:
            kind = torch.result_type(args[0], args[-1])
        operands = (None if arg is None else self.twins.of(arg, kind) for arg in args)
        return [each(functools.partial(rule, **kwargs), *operands)]


class StaysInTorch(TorchFunctionMode):
    """Refuses to hand a patient's values to NumPy or Python, where no trace could follow them."""

    def __init__(self, tracer: Tracer) -> None:
        super().__init__()
        self._tracer = tracer

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in _LEAVES_TORCH and self._tracer.twins.varies(args[0]):
            raise NotTraceableError("it computes outside torch")
        if func is torch.nn.functional.one_hot:  # torch's own looks at the values, to check them
            func = _one_hot
        return func(*args, **(kwargs or {}))


def _one_hot(index: Tensor, num_classes: int = -1) -> Tensor:
    if num_classes < 0:
        raise NotTraceableError(indexing.DEPENDS_ON_VALUES)
    return (index[..., None] == torch.arange(num_classes)).long()


@functools.cache
def _name_of(func: Any) -> str:
    """An operation in place has the name, and the rule, of the one that makes a new tensor."""
    name: str = func.overloadpacket.__name__
    return name if name.endswith("__") else name.removesuffix("_")


@functools.cache
def _takes_only_form(func: Any) -> bool:
    """Whether it is a view, or makes a tensor that is only like its argument."""
    name = _name_of(func)
    is_view = func.is_view or torch.Tag.inplace_view in func.tags or name == "_unsafe_view"
    return is_view or name.startswith("new_") or name.endswith("_like")


def _tensors(things: Any) -> Iterator[Tensor]:
    for thing in things:
        if isinstance(thing, Tensor):
            yield thing
        elif isinstance(thing, list | tuple):
            yield from _tensors(thing)
