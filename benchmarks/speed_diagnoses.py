"""The time of a diagnosis of a network policy, and of its page."""

import tempfile
import time

from timing import seconds, show

from stagewise.agents import make_agent
from stagewise.evaluation import load_task, load_tasks


def diagnoses(device: str) -> None:
    show("task", "stages", "regrets", "diagnosis", "page")
    for task in [*load_tasks("core-3", [0]), load_task("doses-2/narrow-log")]:
        name = "td3-bc" if task.data.doses else "dqn"
        policy = make_agent(name, feedback=task.feedback).fit(task.data)
        start, found = time.perf_counter(), task.diagnose(policy)
        taken = time.perf_counter() - start
        with tempfile.TemporaryDirectory() as folder:
            written = seconds(found.write, folder, tries=1)
        how = f"{found.rollouts} rollouts" if found.rollouts else "exact"
        show(task.name, str(task.data.horizon), how, f"{taken:.1f} s", f"{written:.1f} s")
