"""Compile kernels for real cards: python machine_code.py FILE [...], each a kernel's source.

It prints JSON: the registers and the bytes of stack of a thread, by file, card, and launch that
Inductor would try. This must be a process in which Triton's interpreter is off.
"""

import json
import re
import runpy
import subprocess
import sys
import tempfile

import triton
from inductor import Kernel, as_for_a_gpu
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

CARDS = {"A100": 80, "H100": 90}


def usage(kernel, launch, capability):
    signature = kernel.signature
    constants = signature["constants"] | {
        name: size for name, size in launch.kwargs.items() if name in kernel.function.arg_names
    }
    source = ASTSource(kernel.function, signature["signature"], constants, signature["configs"][0])
    options = {  # as Inductor gives them
        "num_warps": launch.num_warps,
        "num_stages": launch.num_stages,
        "debug": kernel.plan["assert_indirect_indexing"],
        "sanitize_overflow": False,
    }
    built = triton.compile(source, GPUTarget("cuda", capability, 32), options)
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(built.asm["cubin"])
        file.flush()
        command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name]
        printed = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    return [int(number) for number in re.search(r"REG:(\d+) STACK:(\d+)", printed).groups()]


def by_card(path):
    (kernel,) = (one for one in runpy.run_path(path).values() if isinstance(one, Kernel))
    return [[usage(kernel, launch, card) for launch in kernel.configs] for card in CARDS.values()]


if __name__ == "__main__":
    with as_for_a_gpu():
        print(json.dumps([by_card(path) for path in sys.argv[1:]]))
