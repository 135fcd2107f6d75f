"""Agents as a researcher might write them, some of which misbehave."""

import os
import signal
import time
from dataclasses import dataclass
from pathlib import Path

import torch

from stagewise.core import NotApplicableError


@dataclass
class Constant:
    action: int = 0
    seed: int = 0

    def fit(self, data):
        print("chatter that must not disturb the run")
        return lambda seen: torch.full_like(seen.last_action, self.action)


class TwoArms(Constant):
    def fit(self, data):
        if data.arms > 2:
            raise NotApplicableError("two arms only")
        return super().fit(data)


class Raises:
    def fit(self, data):
        raise RuntimeError("<b>no luck</b>")


class Hangs:
    def fit(self, data):
        time.sleep(600)


class Dies:
    def fit(self, data):
        os.kill(os.getpid(), signal.SIGKILL)


def start_helper():
    if not (pid := os.fork()):
        time.sleep(600)
        os._exit(0)
    with Path(os.environ["HELPERS"]).open("a") as file:
        print(pid, file=file)


class HangsWithHelper(Hangs):
    def fit(self, data):
        start_helper()
        super().fit(data)


class DiesWithHelper(Dies):
    def fit(self, data):
        start_helper()
        super().fit(data)


class Peeks:
    def fit(self, data):
        raise RuntimeError(f"metadata={data.metadata} rewards={data.rewards is not None}")


class Gated(Constant):
    """Seed 2 announces itself, then waits for as long as the file named by GATE exists."""

    def fit(self, data):
        gate = Path(os.environ.get("GATE", "no gate"))
        if self.seed == 2 and gate.exists():
            gate.with_suffix(".reached").write_text(f"{os.getppid()} {os.getpid()}")
            while gate.exists():
                time.sleep(0.05)
        return super().fit(data)
