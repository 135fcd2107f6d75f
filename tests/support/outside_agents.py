"""Agents as a researcher might write them, some of which misbehave."""

import copy
import os
import signal
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil
import torch

from stagewise.core import NotApplicableError, Policy

AT_IMPORT = np.random.random()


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
            gate.with_suffix(".reached").write_text(
                f"{psutil.Process(os.getpgrp()).ppid()} {os.getpid()}"
            )
            while gate.exists():
                time.sleep(0.05)
        return super().fit(data)


class Remembers:
    """Its treatment depends on its class's state, and on streams that nobody seeded."""

    logs = []

    def fit(self, data):
        self.logs.append(data)
        os.environ["FITS"] = os.environ.get("FITS", "") + "x"
        draws = AT_IMPORT + np.random.default_rng().random() + hash("dose") % 100 / 100
        return Noted(draws - 1.5, {"logs": len(self.logs), "fits": os.environ["FITS"]})


class Explores:
    environments, episodes = 5, []

    def learn(self, env):
        total, _ = env.reset()[0].sum(), self.episodes.append(env)
        for _ in range(7):
            total += env.step(env.action_space.sample())[1].sum()
        return Noted(float(np.tanh(total)), {"logs": len(self.episodes), "steps": 1})


class Noted(Policy):
    def __init__(self, threshold, info):
        self.threshold, self.info = threshold, info

    def act(self, observation, memory):
        return observation.covariates[:, 0] > self.threshold, None


class Chatty:
    def fit(self, data):
        info = {"steps": [1, 2], "loss": torch.tensor([0.5, torch.nan]), "stage_weights": "ab"}
        info |= {"status": "failed", "value": 9, "model": object(), 3: {"n": np.int64(4), "f": len}}
        info["itself"], info["huge"] = [info["steps"], {1, 2}], np.zeros(10**6)
        return Noted(0, info)


class Privileged:
    def fit(self, data):
        policy = Noted(0, {})
        policy.privileged = True
        return policy


class SeesRewards:
    def fit(self, data):
        policy = Noted(0, {})
        policy.sees_rewards = True
        return policy


class Greedy:
    def learn(self, env):
        env.reset()
        while True:
            copy.deepcopy(env).step(env.action_space.sample())


class Reckless:
    def fit(self, data):
        if data.doses:
            return lambda seen: torch.full_like(seen.last_action, -1.0)
        return lambda seen: torch.full_like(
            seen.last_action, int(seen.stage == 0)
        )  # cd4 forbids it


class FromFile:
    def __init__(self, path):
        self.path = Path(path)

    def fit(self, data):
        return Constant(action=int(self.path.read_text())).fit(data)
