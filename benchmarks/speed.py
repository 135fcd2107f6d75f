"""Speed and memory, side by side: python benchmarks/speed.py [--device cuda] [PART ...].

Times are the best of a few tries, on one thread unless stated. Run it on an idle machine.
"""

import argparse
import os
import platform
import re
from pathlib import Path

for variable in ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ[variable] = "1"

import torch
from speed_environments import batches, glucose, icu, single, vector
from speed_fits import auto, command, fits, joint, tables
from speed_rollouts import compiled, memory, profile, rollouts, scaling
from timing import show

from stagewise.core.devices import resolve_device


def processor() -> str:
    info = Path("/proc/cpuinfo")
    found = info.exists() and re.search(r"model name\s*: (.*)", info.read_text())
    return found[1].replace("(R)", "") if found else platform.processor() or platform.machine()


if __name__ == "__main__":
    parts = {
        f.__name__: f
        for f in (
            rollouts,
            compiled,
            profile,
            scaling,
            single,
            vector,
            icu,
            batches,
            glucose,
            fits,
            memory,
            joint,
            auto,
            tables,
            command,
        )
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)} (default: all)")
    parser.add_argument("--device", default="cpu")
    chosen = parser.parse_args()
    if wrong := set(chosen.parts) - set(parts):
        parser.error(f"unknown part {wrong.pop()!r}")
    machine = f"{os.cpu_count()} cores of {processor()}, torch {torch.__version__}"
    for part in chosen.parts or parts:
        show(part, f"{resolve_device(chosen.device)}; {machine}")
        show("---", "---")
        parts[part](chosen.device)
        print()
