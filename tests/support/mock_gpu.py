"""A stand-in for a GPU. Its tensors claim the meta device, and hold real values on the CPU.

Like CUDA, it refuses to mix its tensors with the CPU's or to give them to NumPy. It counts copies
between the two, lists its operations and types, and can be made to get one operation wrong.
"""

import contextlib
import sys
from types import SimpleNamespace

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only

from stagewise.core import Noise, devices

GPU = torch.device("meta")
COPIES = (torch.ops.aten._to_copy.default, torch.ops.aten.copy_.default)


class OnGpu(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset()}
        self = cls._make_wrapper_subclass(
            cls, values.shape, dtype=values.dtype, device=GPU, **layout
        )
        self.held = values
        return self

    @classmethod
    def __torch_dispatch__(cls, *arguments):
        raise RuntimeError("The mock GPU is used outside its context.")

    def data_ptr(self):
        return self.held.data_ptr()

    def tolist(self):
        return self.cpu().tolist()


class Driver(TorchDispatchMode):
    _should_skip_dynamo = classmethod(lambda cls: False)  # which costs time at every operation

    def __init__(self, wrong):
        super().__init__()
        self.wrong, self.seen = wrong, SimpleNamespace(copies=0, largest=0, written=0)
        self.seen.operations, self.seen.types = set(), set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        tensors = [one for one in tree_leaves((args, kwargs)) if isinstance(one, torch.Tensor)]
        places = {isinstance(one, OnGpu) for one in tensors if one.ndim or isinstance(one, OnGpu)}
        there = kwargs["device"] == GPU if kwargs.get("device") else True in places
        if not there and True not in places:
            return func(*args, **kwargs)
        assert func in COPIES or len(places) < 2, f"{func} mixes devices"
        crosses = func in COPIES and len(places | {there}) > 1
        self.seen.copies += crosses or func is torch.ops.aten._local_scalar_dense.default
        own = kwargs | ({"device": devices.CPU} if kwargs.get("device") else {})
        plain, own = tree_map_only(OnGpu, lambda one: one.held, (args, own))
        result = func(*plain, **own)
        self.seen.operations.add(func.__name__.removesuffix(".default"))
        made = tree_leaves(result) if there else []
        self.seen.types |= {one.dtype for one in made if isinstance(one, torch.Tensor)}
        if func.overloadpacket.__name__ == self.wrong:
            result.mul_(1.05)
        if isinstance(result, torch.Tensor) and not func.is_view:
            self.seen.largest = max(self.seen.largest, result.numel())
            self.seen.written += result.numel()
        if torch.Tag.inplace_view in func.tags:
            return return_and_correct_aliasing(func, args, kwargs, OnGpu(result))
        if func._schema.is_mutable:
            return args[0]
        return tree_map_only(torch.Tensor, OnGpu, result) if there else result


@contextlib.contextmanager
def mock_gpu(wrong=None):
    """Any device but `cpu` is then the mock one. `wrong` names an operation that is 5% off."""
    real, start, tensor = devices.resolve_device, Noise.__init__, torch.tensor

    def sent(values, device=None, **more):  # torch would make it without asking the driver
        return tensor(values, **more).to(device)

    def resolve(device="auto", apart=False):
        return devices.CPU if str(device) == "cpu" else GPU

    def own_generator(self, seed, device=devices.CPU):  # as a real GPU's, it draws other numbers
        start(self, seed + (device == GPU))
        self.device = device

    with pytest.MonkeyPatch.context() as patch:
        for name, module in list(sys.modules.items()):
            if name.startswith("stagewise") and vars(module).get("resolve_device") is real:
                patch.setattr(module, "resolve_device", resolve)
        patch.setattr(Noise, "__init__", own_generator)
        patch.setattr(torch, "tensor", sent)
        with Driver(wrong) as driver:
            yield driver.seen
