"""Importing this gives Triton's interpreter CUDA's mathematical functions, and quick reductions."""

import numpy as np
import triton.language as tl
from scipy import special
from triton.language.extra import libdevice
from triton.runtime.interpreter import ReduceOps, TensorHandle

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


def _reduce_by_halves(self, inputs):
    """With the kernel's own function, on whole arrays. The interpreter takes an element at a time."""
    parts = [one.handle.data for one in inputs]

    def as_tensors(arrays):
        return [self.to_tensor(array, one.dtype) for array, one in zip(arrays, inputs, strict=True)]

    while parts[0].shape[self.axis] > 1:  # it is a power of two
        first, second = zip(*(np.split(part, 2, self.axis) for part in parts), strict=True)
        combined = self.combine_fn.fn(*as_tensors(first), *as_tensors(second))
        parts = [one.handle.data for one in (combined if len(parts) > 1 else [combined])]
    return as_tensors(parts if self.keep_dims else [part.squeeze(self.axis) for part in parts])


ReduceOps.generic_reduce = _reduce_by_halves
for name, function in _FUNCTIONS.items():
    setattr(libdevice, name, _on_tensors(function))
