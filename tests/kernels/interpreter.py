"""Importing this gives Triton's interpreter what it lacks.

That is CUDA's mathematical functions, and reductions and scans that call a kernel's own function on
whole arrays, where the interpreter would take one element at a time.
"""

import itertools

import numpy as np
import triton.language as tl
from scipy import special
from triton.language.extra import libdevice
from triton.runtime.interpreter import ReduceOps, ScanOps, TensorHandle

_SAME = "ceil cos cosh exp exp2 expm1 floor fmod isinf isnan log log1p log2 signbit sin sinh"
_FUNCTIONS = {name: getattr(np, name) for name in f"{_SAME} sqrt tan tanh trunc".split()} | {
    "atan": np.arctan,
    "atanh": np.arctanh,
    "erf": special.erf,
    "erfinv": special.erfinv,
    "nearbyint": np.rint,
    "pow": np.power,
    "rsqrt": lambda x: 1 / np.sqrt(x),
}


def _on_tensors(function):
    def call(*arguments):
        tensors = [one for one in arguments if isinstance(one, tl.tensor)]
        arrays = (one.handle.data if isinstance(one, tl.tensor) else one for one in arguments)
        result, kind = np.asarray(function(*arrays)), tensors[0].dtype
        if result.dtype == bool:
            kind = tl.int1
        else:
            result = result.astype(tensors[0].handle.data.dtype)
        is_block = any(one.type.is_block() for one in tensors)
        whole = tl.block_type(kind, list(result.shape)) if is_block else kind
        return tl.tensor(TensorHandle(result, kind), whole)

    return call


def _slices(operation, inputs):
    """The inputs' tensors at each place along the axis."""
    for place in range(inputs[0].handle.data.shape[operation.axis]):
        arrays = (one.handle.data.take([place], operation.axis) for one in inputs)
        yield list(map(operation.to_tensor, arrays, (one.dtype for one in inputs)))


def _running(operation, inputs):
    def combined(so_far, more):
        found = operation.combine_fn.fn(*so_far, *more)
        return found if len(inputs) > 1 else [found]

    return itertools.accumulate(_slices(operation, inputs), combined)


def _reduce(self, inputs):
    *_, last = _running(self, inputs)
    if self.keep_dims:
        return last
    return [self.to_tensor(one.handle.data.squeeze(self.axis), one.dtype) for one in last]


def _scan(self, inputs):
    return [
        self.to_tensor(np.concatenate([one.handle.data for one in own], self.axis), own[0].dtype)
        for own in zip(*_running(self, inputs), strict=True)
    ]


ReduceOps.generic_reduce, ScanOps.generic_scan = _reduce, _scan
for name, function in _FUNCTIONS.items():
    setattr(libdevice, name, _on_tensors(function))
