"""A stand-in for NVIDIA's driver, which runs the GPU's own program on the CPU, thread by thread."""

import contextlib
import re
from types import SimpleNamespace

import pytest
import torch
from mock_gpu import GPU, mock_gpu

from stagewise.core.kernels import cpu, cuda, kernel


def for_the_host(text):
    """The same kernel, in a loop over a grid. It finds its parameters as the driver would."""
    types = [one.split()[0] for one in re.search(r"@kernel\((.*)\)", text)[1].split(", ")]
    text = re.sub(r".*llvm\.nvvm.*\n", "", text)
    text = text.replace("ptx_kernel void @kernel(", "void @thread(i32 %block, i32 %thread, ")
    loads = "\n".join(
        f"%a{k} = getelementptr ptr, ptr %places, i64 {k}\n"
        f"%b{k} = load ptr, ptr %a{k}\n%p{k} = load {kind}, ptr %b{k}"
        for k, kind in enumerate(types)
    )
    return f"""{text}
define void @kernel(ptr %places, i64 %blocks, i64 %threads, i64 %unused, i64 %also_unused) {{
top:
{loads}
%all = mul i64 %blocks, %threads
br label %grid
grid:
%k = phi i64 [0, %top], [%next, %grid]
%wide_block = udiv i64 %k, %threads
%wide_thread = urem i64 %k, %threads
%block = trunc i64 %wide_block to i32
%thread = trunc i64 %wide_thread to i32
call void @thread(i32 %block, i32 %thread, {", ".join(f"{t} %p{k}" for k, t in enumerate(types))})
%next = add i64 %k, 1
%more = icmp ult i64 %next, %all
br i1 %more, label %grid, label %done
done:
ret void
}}"""


class Driver:
    """`spoil` edits each program before it is loaded."""

    def __init__(self, spoil):
        self.launches, self.programs, self._spoil = 0, {}, spoil

    def cuModuleLoadData(self, ptx):
        return 0, cpu._compiled(for_the_host(self._spoil(self.programs[ptx[:-1].decode()])))

    def cuModuleGetFunction(self, module, name):
        return 0, module

    def cuLaunchKernel(self, function, blocks, _y, _z, threads, *rest):
        self.launches += 1
        function(rest[-2], blocks, threads, 0, 0)
        return (0,)


@contextlib.contextmanager
def gpu_with_kernels(spoil=lambda text: text):
    """The mock GPU, with this driver. It yields what the mock has seen, and the driver."""
    driver, real = Driver(spoil), cuda.ptx

    def ptx(text):
        driver.programs[assembly := real(text)] = text
        return assembly

    with pytest.MonkeyPatch.context() as patch, mock_gpu() as seen:
        patch.setitem(kernel.TARGETS, GPU.type, cuda)
        patch.setattr(cuda, "ptx", ptx)
        patch.setattr(cuda, "_driver", lambda: driver)
        patch.setattr(cuda, "_loaded", cuda.functools.cache(cuda._loaded.__wrapped__))
        patch.setattr(torch.cuda, "device", lambda device: contextlib.nullcontext())
        patch.setattr(torch.cuda, "synchronize", lambda: None)
        patch.setattr(torch.cuda, "current_stream", lambda: SimpleNamespace(cuda_stream=0))
        yield seen, driver
