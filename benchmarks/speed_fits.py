"""The parts of speed.py that measure fits, the reading of tables, and whole commands."""

import subprocess
import sys
import tempfile
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
from timing import in_new_process, seconds, show

from stagewise.agents import agent_names, make_agent
from stagewise.core import MissingExtraError
from stagewise.envs import Scenario, Simulator
from stagewise.offline_data import collect, read_table


def fits(device: str) -> None:
    show("agent", "time")
    simulator = Simulator()
    data = collect(simulator, 800)
    forests = [(name, {"regressor": "forest"}) for name in ("q-learning", "c-learning")]
    finite = collect(Simulator("sepsis"), 800, "uniform")
    for name, options in [*((name, {}) for name in agent_names()), *forests]:
        try:
            agent = make_agent(name, device=device, **options)
        except MissingExtraError:
            show(name, "not installed")
            continue
        if not agent._tags.arms or name in ("joint", "auto"):  # those two have parts of their own
            continue
        if agent._tags.fine_tunes:  # its fit is another agent's
            continue
        if hasattr(agent, "fit"):
            taken = seconds(agent.fit, finite if agent._tags.finite else data)
        else:
            taken = seconds(agent.learn, gym.make_vec("stagewise/DTR-v0", 64), tries=1)
        show(" ".join([name, *options.values()]), f"{taken:.2f} s")


def _fit(name: str, horizon: int, covariates: int, patients: int) -> float:
    make_agent(name).fit(collect(Simulator("smart"), 50))
    data = collect(Simulator(Scenario(horizon=horizon, covariates=covariates)), patients)
    return seconds(make_agent(name).fit, data, tries=1)


def joint(device: str) -> None:
    show("fit", "time")
    for sizes in ((10, 20, 800), (10, 20, 4000), (10, 20, 40_000), (30, 40, 800), (30, 40, 4000)):
        show(
            "joint, T={}, {} covariates, {:,} patients".format(*sizes),
            in_new_process(_fit, "joint", *sizes),
        )


def auto(device: str) -> None:
    show("fit", "time")
    for patients in (800, 4000):
        show(f"auto, T=10, {patients:,} patients", in_new_process(_fit, "auto", 10, 20, patients))


def _read(path: Path) -> float:
    return seconds(
        lambda: read_table(path, id="id", stage="t", treatment="a", outcome="y"), tries=1
    )


def _write(path: Path, rows: int) -> None:
    rng = np.random.default_rng(0)
    cells = np.where(
        rng.random((rows, 10)) < [0.05] * 2 + [0] * 8, np.nan, rng.normal(size=(rows, 10))
    )
    table = pd.DataFrame(cells.round(4)).add_prefix("x")
    patient = np.arange(rows) // 5
    table = table.assign(id=[f"p{i}" for i in patient], t=np.arange(rows) % 5, y=patient % 17)
    table.assign(a=rng.choice(["no", "yes"], rows)).to_csv(path, index=False)


def tables(device: str) -> None:
    show("table", "time")
    with tempfile.TemporaryDirectory() as folder:
        for rows in (250_000, 500_000, 1_000_000):
            _write(path := Path(folder, "table.csv"), rows)
            show(f"read_table, {rows:,} rows, 14 columns, with gaps", in_new_process(_read, path))


def run(*arguments: str) -> None:
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True)


def command(device: str) -> None:
    show("command", "time")

    def study(flags: str) -> None:
        with tempfile.TemporaryDirectory() as folder:
            run("-m", "stagewise", "benchmark", *flags.split(), "--device", device, "--out", folder)

    show("stagewise --help", f"{seconds(run, '-m', 'stagewise', '--help'):.2f} s")
    floor, one = seconds(run, "-c", "import torch"), seconds(study, "--agents sal --seeds 1")
    show("a study of one SAL run", f"{one:.1f} s, {one / floor:.1f} times importing torch")
    taken = seconds(study, "--suite sample-size --agents sal,q-learning --jobs 2", tries=1)
    show("nine cells, 50 seeds, SAL and Q-learning, 2 jobs", f"{taken:.0f} s")
