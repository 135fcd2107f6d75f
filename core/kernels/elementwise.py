"""What torch's elementwise operations do to one scalar, by their names in ATen.

A rule's operands have been converted to one kind, as torch converts them.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import torch

from stagewise.core.kernels import mathematics
from stagewise.core.kernels.program import Node, is_nan, where

Rule = Callable[..., Node]


def maximum(x: Node, y: Node) -> Node:
    """NaN if either is."""
    return where(is_nan(y), y, x.clamp(low=y))


def minimum(x: Node, y: Node) -> Node:
    """NaN if either is."""
    return where(is_nan(y), y, x.clamp(high=y))


def _clamp(x: Node, low: Node | None = None, high: Node | None = None) -> Node:
    x = x if low is None else maximum(x, low)
    return x if high is None else minimum(x, high)


def _whole(op: str, x: Node) -> Node:
    return x.apply(op) if x.kind.is_floating_point else x


def _round(x: Node, decimals: int = 0) -> Node:
    return _whole("round", x * 10**decimals) / 10**decimals if decimals else _whole("round", x)


def _truncate(x: Node) -> Node:
    return where(x < 0, -_whole("floor", -x), _whole("floor", x))


def _divide(x: Node, y: Node, rounding_mode: str | None = None) -> Node:
    if rounding_mode == "floor":
        return _round((x - _remainder(x, y)) / y)
    return _truncate(x / y) if rounding_mode else x / y


def _fmod(x: Node, y: Node) -> Node:
    """Floats are divided in float64, or a quotient just below a whole number would reach it."""
    kind = torch.float64 if x.kind.is_floating_point else x.kind
    return (x.to(kind) - _truncate(x.to(kind) / y.to(kind)) * y.to(kind)).to(x.kind)


def _remainder(x: Node, y: Node) -> Node:
    rest = _fmod(x, y)
    return where(rest.compare("ne", 0) & ((rest < 0) ^ (y < 0)), rest + y, rest)


def _lerp(start: Node, end: Node, weight: Node) -> Node:
    """From the nearer end, so that both are reached exactly."""
    is_near = abs(weight) < 0.5
    return where(is_near, weight, weight - 1).fma(end - start, where(is_near, start, end))


def _nan_to_num(x: Node, nan: Any = None, posinf: Any = None, neginf: Any = None) -> Node:
    if not x.kind.is_floating_point:
        return x
    largest = torch.finfo(x.kind).max
    x = where(is_nan(x), nan or 0, x)
    x = where(x >= math.inf, posinf or largest, x)
    return where(x <= -math.inf, neginf or -largest, x)


# Their result is of the operands' kind.
ARITHMETIC: dict[str, Rule] = {
    "add": lambda x, y, alpha=1: y.fma(alpha, x),
    "sub": lambda x, y, alpha=1: x - y * alpha,
    "rsub": lambda x, y, alpha=1: y - x * alpha,
    "mul": operator.mul,
    "div": _divide,
    "floor_divide": lambda x, y: _divide(x, y, "floor"),
    "remainder": _remainder,
    "fmod": _fmod,
    "addcmul": lambda x, y, z, value=1: (y * value).fma(z, x),
    "addcdiv": lambda x, y, z, value=1: x + y * value / z,
    "lerp": _lerp,
    "neg": operator.neg,
    "abs": abs,
    "sign": lambda x: (x > 0).to(x.kind) - (x < 0).to(x.kind),
    "reciprocal": lambda x: 1 / x,
    "sqrt": lambda x: x.apply("sqrt"),
    "rsqrt": lambda x: 1 / x.apply("sqrt"),
    "round": _round,
    "floor": lambda x: _whole("floor", x),
    "ceil": lambda x: -_whole("floor", -x),
    "trunc": _truncate,
    "maximum": maximum,
    "minimum": minimum,
    "clamp": _clamp,
    "clamp_min": maximum,
    "clamp_max": minimum,
    "relu": lambda x: x.clamp(low=0),
    "nan_to_num": _nan_to_num,
    "bitwise_and": operator.and_,
    "bitwise_or": operator.or_,
    "bitwise_xor": operator.xor,
    "bitwise_not": operator.invert,
    "__lshift__": operator.lshift,
    "__rshift__": operator.rshift,
    "pow": mathematics.power,
    "exp": mathematics.exp,
    "expm1": mathematics.expm1,
    "log": mathematics.log,
    "log1p": mathematics.log1p,
    "log2": lambda x: mathematics.log(x) / math.log(2),
    "log10": lambda x: mathematics.log(x) / math.log(10),
    "sigmoid": lambda x: 1 / (1 + mathematics.exp(-x)),
    "sin": mathematics.sin,
    "cos": mathematics.cos,
    "tan": lambda x: mathematics.sin(x) / mathematics.cos(x),
    "atan": mathematics.atan,
    "sinh": mathematics.sinh,
    "cosh": mathematics.cosh,
    "tanh": mathematics.tanh,
    "erf": mathematics.erf,
    "erfinv": mathematics.erfinv,
}
# Their result is a boolean, whatever their operands are.
TESTS: dict[str, Rule] = {
    "lt": operator.lt,
    "le": operator.le,
    "gt": operator.gt,
    "ge": operator.ge,
    "eq": lambda x, y: x.compare("eq", y),
    "ne": lambda x, y: x.compare("ne", y),
    "isnan": is_nan,
    "isinf": lambda x: abs(x.to(torch.float64)) >= math.inf,
    "logical_and": lambda x, y: x.to(torch.bool) & y.to(torch.bool),
    "logical_or": lambda x, y: x.to(torch.bool) | y.to(torch.bool),
    "logical_xor": lambda x, y: x.to(torch.bool) ^ y.to(torch.bool),
    "logical_not": lambda x: ~x.to(torch.bool),
}
