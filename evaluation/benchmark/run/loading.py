"""Readying a process for a run of either kind, and what that run records of its process."""

import functools
from typing import Any

from stagewise.core.devices import resolve_device
from stagewise.core.errors import StagewiseError
from stagewise.core.utilities.naming import resolve
from stagewise.envs.contract.outside import is_outside
from stagewise.evaluation.benchmark.plan import fingerprint
from stagewise.evaluation.benchmark.plan.problems import own_names, simulator_of
from stagewise.evaluation.benchmark.records.cell import Table
from stagewise.evaluation.benchmark.records.plans import AgentPlan, RunPlan
from stagewise.evaluation.benchmark.records.run import Run
from stagewise.evaluation.benchmark.run import agents, estimators
from stagewise.evaluation.benchmark.run.own_log import appraiser_of
from stagewise.evaluation.estimators.interface import is_built_in

_KINDS: dict[str, Any] = {"agent": agents, "estimator": estimators}
_code_when_first_run = functools.cache(fingerprint.of_own)  # a process keeps what it imported


def run_plan(plan: RunPlan) -> Run:
    """The run, if it succeeds."""
    return _KINDS[plan.kind].run(plan)


def load_code(plan: RunPlan) -> None:
    """Import a run's own code, and what its entrant would import while it is timed."""
    for name, kind in own_names(plan.cell).items():
        resolve(kind, name)
    _KINDS[plan.kind].load(plan)
    _code_when_first_run(_own_names(plan) or ())


def warm_up(plan: RunPlan) -> None:
    """Do once, before a process is copied, what each copy would do again. It runs only our code."""
    fingerprint.versions()
    if not is_outside(plan.cell.scenario):
        for cell in (plan.cell, plan.cell.scored):
            if (simulator := simulator_of(cell, plan.seed).continuous).limit:
                simulator.oracles  # noqa: B018
    is_appraised = isinstance(plan, AgentPlan) and plan.is_candidate
    if is_appraised and plan.cell.feedback != "online" and not own_names(plan.cell):
        appraiser_of(plan.cell, plan.seed)


def provenance(plan: RunPlan) -> Table:
    """Where and with what a run takes place. Other code or files than the study's are refused."""
    if (names := _own_names(plan)) is not None and _code_when_first_run(names) != plan.code:
        raise StagewiseError(
            "Where this run took place, your own code differs from that which the study started "
            "with. Update the workers' copy, or run the study again."
        )
    digests = plan.cell.file_digests
    for path in fingerprint.changed_files(digests, fingerprint.of_files(list(digests))):
        raise StagewiseError(f"Where this run took place, {path} is not as the study found it.")
    return {
        "device": str(resolve_device(plan.device)),
        "versions": fingerprint.versions(),
        "code": plan.code or fingerprint.of_built_in(),
    }


def _own_names(plan: RunPlan) -> tuple[str, ...] | None:
    """The researcher's code in a run; None if any of it was sent, and not named."""
    estimators = list(plan.estimators.values())
    if plan.cell_payload or any(recipe.payload for recipe in (plan.entrant, *estimators)):
        return None
    names = (plan.entrant.name, *own_names(plan.cell), *(recipe.name for recipe in estimators))
    return tuple(name for name in names if not is_built_in(name))
