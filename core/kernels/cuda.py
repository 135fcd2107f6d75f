"""Kernels for NVIDIA's cards: a thread for each patient, launched on torch's current stream."""

import functools
from typing import Any

import numpy as np
import torch

from stagewise.core.kernels.cpu import Launch
from stagewise.core.kernels.ir import Listing
from stagewise.core.kernels.memory import PARAMETERS
from stagewise.core.kernels.program import NotTraceableError

THREADS = 128  # in a block. So few leave each one all the registers that a thread can have.
_OLDEST_CARD = "sm_70"  # a newer card's driver translates it


def lanes() -> int:
    """A thread has one patient."""
    return 1


def source(listing: Listing) -> str:
    """The kernel's module. It takes the `PARAMETERS`, and then each address."""
    addresses = "".join(f", ptr %array{k}" for k in range(listing.addresses))
    return "\n".join(
        [
            *listing.declarations,
            "declare i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()",
            "declare i32 @llvm.nvvm.read.ptx.sreg.tid.x()",
            f"define ptx_kernel void @kernel({PARAMETERS}{addresses}) nounwind {{",
            *listing.setup,
            "%block = call i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()",
            "%thread = call i32 @llvm.nvvm.read.ptx.sreg.tid.x()",
            f"%before = mul i32 %block, {THREADS}",
            "%position = add i32 %before, %thread",
            "%first = zext i32 %position to i64",
            "%is_patient = icmp slt i64 %first, %count",
            "br i1 %is_patient, label %patient, label %done",
            "patient:",
            *listing.body,
            "br label %done",
            "done:",
            "ret void",
            "}",
        ]
    )


def ptx(text: str) -> str:
    """A module as the assembly that NVIDIA's driver takes."""
    import llvmlite.binding as llvm

    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    module = llvm.parse_assembly(text, llvm.create_context())
    module.triple = "nvptx64-nvidia-cuda"
    machine = llvm.Target.from_triple(module.triple).create_target_machine(_OLDEST_CARD, opt=1)
    module.data_layout = str(machine.target_data)
    return machine.emit_assembly(module)


def bind(text: str, addresses: list[int], device: torch.device) -> Launch:
    """A module's kernel on these arrays. A launch does not wait for it."""
    driver, function = _driver(), _loaded(text, device)
    words = np.array([0, 0, 0, 0, *addresses], np.uint64)
    places = words.ctypes.data + words.itemsize * np.arange(len(words), dtype=np.uint64)

    def launch(stage: int, count: int, pitch: int, rows: int) -> None:
        words[:4] = stage, count, pitch, rows
        grid, block = (-(-count // THREADS), 1, 1), (THREADS, 1, 1)
        with torch.cuda.device(device):
            stream = torch.cuda.current_stream().cuda_stream
            _result(
                driver.cuLaunchKernel(function, *grid, *block, 0, stream, places.ctypes.data, 0)
            )

    return launch


@functools.cache
def _loaded(text: str, device: torch.device) -> Any:
    with torch.cuda.device(device):
        torch.cuda.synchronize()  # which makes torch's context that of this thread
        module = _result(_driver().cuModuleLoadData(ptx(text).encode() + b"\0"))
        return _result(_driver().cuModuleGetFunction(module, b"kernel"))


def _driver() -> Any:
    try:
        from cuda.bindings import driver
    except ImportError as error:
        raise NotTraceableError("NVIDIA's package cuda-bindings is not installed") from error
    return driver


def _result(answer: tuple[Any, ...]) -> Any:
    if status := answer[0]:
        raise NotTraceableError(f"NVIDIA's driver answered {status.name}")
    return answer[-1]
