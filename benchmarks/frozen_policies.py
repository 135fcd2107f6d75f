"""Learn the frozen policies that the `ope` suite lacks: python benchmarks/frozen_policies.py.

A file that exists is never written again, since stored runs depend on it. Each policy is learned
at a tuning seed, from another log than any that an estimator sees.
"""

from stagewise.agents import make_agent
from stagewise.evaluation.benchmark.plan.design import Design
from stagewise.evaluation.benchmark.plan.frozen_policies import FOLDER
from stagewise.evaluation.benchmark.plan.problems import as_shown, cell_log
from stagewise.evaluation.benchmark.plan.suites import Suite
from stagewise.evaluation.benchmark.records.names import TUNING_FROM

# Their files are small, and they are of unlike kinds.
FOR_ARMS, FOR_DOSES = ("q-learning", "cql", "iql"), ("bc", "td3-bc", "iql")

if __name__ == "__main__":
    settings = Suite.open("ope").settings
    names = [grid.pop("frozen_policies", "") for grid in settings.grid]
    FOLDER.mkdir(exist_ok=True)
    for name, cell in zip(names, Design(settings).cells, strict=True):
        data = as_shown(cell_log(cell, TUNING_FROM, "frozen policies"), cell)
        for agent in FOR_DOSES if data.doses else FOR_ARMS:
            if name and not (path := FOLDER / f"{name}.{agent}.policy").exists():
                make_agent(agent, feedback="stage", seed=TUNING_FROM).fit(data).save(path)
                print(f"Wrote {path}")
