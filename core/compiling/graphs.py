"""Tapes of one form as a single `torch.compile` graph."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, fx
from torch._inductor import config

from stagewise.core.compiling.recording import Constant, Form, Operation, Scalar, Tape, Value

Step = Callable[[list[Tensor]], list[Tensor]]
_TYPES = {bool: torch.bool, int: torch.int64, float: torch.float32}
_SCALED = {"alpha": -1, "value": -1, "beta": 0}  # the argument that each keyword multiplies
_FILLS = {"full": 1, "full_like": 1, "new_full": 2}  # where each has its value
_VARIES = "varies"
# Inductor walks an expression once for each use of it, which takes minutes over a hash's rounds.
# These cut expressions short, and let it fuse the pieces again.
_INDUCTOR = {"realize_opcount_threshold": 16, "max_fusion_size": 512, "size_asserts": False}
# C++ would vectorise a sum over one patient's covariates across those, and not across patients.
# So short sums are written out. On a GPU that would run out of registers.
_FOR_CPP = {"unroll_reductions_threshold": 33}


def steps_of(tapes: list[Tape], device: torch.device, backend: Any = "inductor") -> list[Step]:
    """For each tape, a function from its inputs to its outputs. It is compiled when first called.

    A number that is the same in all tapes of a form is part of their graph, and any other an input.
    """
    is_cpp = device.type == "cpu" and config.cpu_backend == "cpp"
    groups: dict[Form, list[int]] = {}
    for number, tape in enumerate(tapes):
        if not number or tape.form is not tapes[number - 1].form:
            group = groups.setdefault(tape.form, [])
        group.append(number)
    steps: dict[int, Step] = {}
    for form, numbers in groups.items():
        columns = list(zip(*(tapes[number].scalars for number in numbers), strict=True))
        fixed = tuple(repr(own[0]) if len(set(map(repr, own))) == 1 else _VARIES for own in columns)
        made = tuple(one for one in form.outputs if not _is_input(one, form))
        graph = _compiled(form._replace(outputs=made), fixed, backend, is_cpp)
        passed = [one.number if _is_input(one, form) else None for one in form.outputs]
        varying = [own for own, value in zip(columns, fixed, strict=True) if value == _VARIES]
        table = torch.tensor(varying, dtype=torch.float32).view(-1, len(numbers)).T
        for number, scalars in zip(numbers, table.contiguous().to(device), strict=True):
            steps[number] = functools.partial(
                _call, graph, passed, [scalars, *tapes[number].constants]
            )
    return [steps[number] for number in range(len(tapes))]


def _is_input(output: Any, form: Form) -> bool:
    return isinstance(output, Value) and output.number < len(form.inputs)


def _call(
    graph: Any, passed: list[int | None], own: list[Tensor], inputs: list[Tensor]
) -> list[Tensor]:
    """Inputs that are only passed on go round the graph."""
    made = iter(graph(*inputs, *own))
    return [next(made) if number is None else inputs[number] for number in passed]


@functools.lru_cache(maxsize=64)
def _compiled(form: Form, fixed: tuple[str, ...], backend: Any, is_cpp: bool) -> Any:
    """Other instances of a problem, and other policies of a kind, mostly find theirs here."""
    options = _INDUCTOR | (_FOR_CPP if is_cpp else {})
    settings = {"backend": backend, "options": options if backend == "inductor" else None}
    return torch.compile(
        _Builder(form, fixed).module.forward, fullgraph=True, dynamic=False, **settings
    )


class _Builder:
    def __init__(self, form: Form, fixed: tuple[str, ...]) -> None:
        self._graph, self._fixed = fx.Graph(), fixed
        self._values = [self._graph.placeholder(f"input{k}") for k in range(len(form.inputs))]
        self._scalars = self._last_input = self._graph.placeholder("scalars")
        for operation in form.operations:
            node = self._call(operation)
            if operation.results is None:
                self._values.append(node)
            else:
                self._values += [
                    self._node(operator.getitem, node, k) for k in range(operation.results)
                ]
        self._graph.output(self._resolved(form.outputs))
        self.module = fx.GraphModule(torch.nn.Module(), self._graph)

    def _node(self, function: Any, *arguments: Any, **keywords: Any) -> fx.Node:
        return self._graph.call_function(function, arguments, keywords)

    def _varies(self, thing: Any) -> bool:
        return isinstance(thing, Scalar) and self._fixed[thing.number] == _VARIES

    def _resolved(self, thing: Any) -> Any:
        if isinstance(thing, Value):
            return self._values[thing.number]
        if isinstance(thing, Constant):  # they are met in the order of their numbers
            with self._graph.inserting_after(self._last_input):
                self._last_input = self._graph.placeholder(f"constant{thing.number}")
            return self._last_input
        if self._varies(thing):
            own = self._node(
                operator.getitem, self._scalars, self._fixed[: thing.number].count(_VARIES)
            )
            return self._graph.call_method("to", (own, _TYPES[thing.kind]))
        if isinstance(thing, Scalar):
            text = self._fixed[thing.number]
            return text == "True" if thing.kind is bool else thing.kind(text)
        return [self._resolved(part) for part in thing] if isinstance(thing, tuple) else thing

    def _call(self, operation: Operation) -> fx.Node:
        """A number that varies is a tensor here, which some operations take in another way."""
        function: Any = operation.function
        arguments = self._resolved(operation.arguments)
        keywords = {name: self._resolved(value) for name, value in operation.keywords}
        for name, value in operation.keywords:
            if self._varies(value):
                place = _SCALED[name]
                scaled = self._node(operator.mul, arguments[place], keywords.pop(name))
                if place == 0 and function._schema.is_mutable:
                    scaled = self._node(torch.ops.aten.copy_.default, arguments[0], scaled)
                arguments[place] = scaled
        if not any(map(self._varies, operation.arguments)):
            return self._node(function, *arguments, **keywords)
        if (place := _FILLS.get(function.overloadpacket.__name__, 0)) == 0:
            return self._node(function.overloadpacket, *arguments, **keywords)
        value, arguments[place] = arguments[place], operation.arguments[place].kind(0)
        return self._node(
            torch.ops.aten.copy_.default, self._node(function, *arguments, **keywords), value
        )
