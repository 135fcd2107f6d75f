"""Inductor's Triton kernels for CPU tensors, planned as for an A100, and launched without a driver.

All of this is private to torch, so it holds for the pinned torch and Triton alone.
"""

import contextlib
from pathlib import Path
from typing import ClassVar
from unittest import mock

import torch
import triton
from torch._inductor import config
from torch._inductor.runtime import triton_heuristics
from torch._inductor.runtime.hints import DeviceProperties

A100 = DeviceProperties(
    type="cuda",
    index=0,
    multi_processor_count=108,
    cc=80,
    major=8,
    regs_per_multiprocessor=65536,
    max_threads_per_multi_processor=2048,
    max_threads_per_block=1024,
    warp_size=32,
)
_SETTINGS = {
    "cpu_backend": "triton",
    "fx_graph_cache": False,
    "compile_threads": 1,
}
_STAND_INS = {
    "torch._inductor.scheduler.has_triton": lambda: True,
    "torch.utils._triton.triton_backend": lambda: None,
    "torch.utils._triton.triton_hash_with_backend": lambda: "interpreter",
    "torch._inductor.runtime.triton_helpers.set_driver_to_cpu": lambda: None,
    "torch._inductor.runtime.hints.DeviceProperties.create": lambda device: A100,
}
_MOST_ELEMENTS = 2**20  # of one of Triton's tensors


class Kernel:
    """It stands for Inductor's autotuner. `configs` are the launches that a GPU would try."""

    _launched: ClassVar[list] = []

    @classmethod
    def watch(cls):
        """A list that gets each kernel as it is launched, until this is called again."""
        cls._launched = []
        return cls._launched

    def __init__(self, function, configs, signature, plan, file):
        self.function, self.configs, self.signature = function, configs, signature
        self.plan, self.file, self.name = plan, Path(file), plan["kernel_name"]

    def run(self, *arguments, stream=None):
        """In blocks as large as can be, since the interpreter runs one block at a time."""
        self._launched.append(self)
        given = dict(zip(self.signature["signature"], arguments, strict=False))
        blocks = dict(self.configs[0].kwargs)
        counts = {name: count for name, count in given.items() if name.endswith("numel")}
        room = _MOST_ELEMENTS // triton.next_power_of_2(counts.pop("r0_numel", 1))
        for name, count in sorted(counts.items(), key=lambda pair: pair[1]):
            if (block := f"{name[0].upper()}BLOCK") in self.function.arg_names:
                # A kernel has no mask if its count is a multiple of any block that a GPU may take.
                whole = count & -count if count % 1024 == 0 else triton.next_power_of_2(count)
                blocks[block] = max(1, min(whole, room))
                room //= blocks[block]
        grid = triton_heuristics.GridExpr.from_meta(self.plan, blocks).eval_slow(given)
        used = {name: size for name, size in blocks.items() if name in self.function.arg_names}
        self.function[grid](*arguments, **used)


def _without_tuning(size_hints, configs, triton_meta, filename=None, inductor_meta=None, **_):
    configs = triton_heuristics.unique_configs(configs)
    return lambda function: Kernel(function, configs, triton_meta, inductor_meta, filename)


@contextlib.contextmanager
def as_for_a_gpu():
    with contextlib.ExitStack() as stack:
        stack.enter_context(config.patch(_SETTINGS))
        stack.enter_context(torch.backends.mkldnn.flags(enabled=False, allow_tf32=None))
        stack.enter_context(
            mock.patch.object(triton_heuristics, "cached_autotune", _without_tuning)
        )
        for name, stand_in in _STAND_INS.items():
            stack.enter_context(mock.patch(name, stand_in))
        yield
