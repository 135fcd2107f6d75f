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
from speed_diagnoses import diagnoses
from speed_environments import environments, training
from speed_fits import auto, command, fits, joint, tables
from speed_rollouts import gpu, memory, rollouts, threads
from timing import end_table

from stagewise.core.devices import resolve_device


def processor() -> str:
    info = Path("/proc/cpuinfo")
    found = info.exists() and re.search(r"model name\s*: (.*)", info.read_text())
    return found[1].replace("(R)", "") if found else platform.processor() or platform.machine()


if __name__ == "__main__":
    of_simulators = (environments, training, rollouts, threads, memory)
    usual = (*of_simulators, fits, joint, auto, tables, command, diagnoses)
    parts = {part.__name__: part for part in (*usual, gpu)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", help=f"any of {', '.join(parts)} (default: all but gpu)"
    )
    parser.add_argument("--device", default="cpu", help="for the fits and the memory")
    chosen = parser.parse_args()
    if wrong := set(chosen.parts) - set(parts):
        parser.error(f"unknown part {wrong.pop()!r}")
    capability = torch.backends.cpu.get_cpu_capability()
    machine = (
        f"{os.cpu_count()} cores of {processor()} with {capability}, torch {torch.__version__}"
    )
    for part in [parts[name] for name in chosen.parts] or usual:
        device = resolve_device("cuda" if part is gpu else chosen.device)
        part(str(device))
        card = f"an {torch.cuda.get_device_name(device)} and " if device.type == "cuda" else ""
        end_table(card + machine)
