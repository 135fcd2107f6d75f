"""Adding a run that was trained outside a study to a leaderboard's result folder."""

import json
import warnings
from typing import Any

from stagewise.agents.registry import AGENTS
from stagewise.core.errors import StagewiseError
from stagewise.core.utilities.files import PathLike
from stagewise.evaluation.benchmark.plan.fingerprint import versions
from stagewise.evaluation.benchmark.plan.study import Study
from stagewise.evaluation.benchmark.records.figures import in_full
from stagewise.evaluation.benchmark.records.plans import CONTROLS, RunPlan
from stagewise.evaluation.benchmark.records.stored_runs import StoredRuns
from stagewise.evaluation.benchmark.records.study import PROBLEM_REFERENCES, REFERENCES
from stagewise.evaluation.benchmark.run.agents import at_home, recorded
from stagewise.evaluation.benchmark.store import headers
from stagewise.evaluation.benchmark.store.folder import Store
from stagewise.evaluation.benchmark.store.rivals import other_log
from stagewise.evaluation.rollouts.outcome import Evaluation


def own_label(label: str) -> str:
    """`label`, if it would not pass for a built-in agent's or a reference's."""
    if not label.strip():
        raise StagewiseError("agent must be the label to rank the run under, not empty.")
    if label in (*AGENTS, *REFERENCES, *PROBLEM_REFERENCES, *CONTROLS):
        raise StagewiseError(
            f"On a leaderboard, {label!r} is kept for the built-in one, as a study runs it. Give "
            f"yours another label, such as 'my-{label}'."
        )
    return label


def add(folder: PathLike, suite: Study, plan: RunPlan, scored: Evaluation, policy: Any) -> None:
    """Store one run, with the suite's stored runs beside it if they can be compared."""
    store, stored = Store(folder), StoredRuns.shipped(suite.settings["leaderboard"])
    comparable = stored.only([plan.cell], [plan.seed])
    departure = other_log(comparable)
    result = in_full(scored) | at_home(plan, policy)
    result |= recorded(plan, policy) | {"device": plan.device, "versions": versions()}
    result |= {"status": "ok", "submitted": True, "warnings": [departure] if departure else []}
    with store.updating():
        header = headers.with_submission(store.old_header(), suite, plan.label, store.folder)
        if departure and departure not in header["departures"]:
            header["departures"].append(departure)
        store.write_header(header)
        if comparable.runs and not departure:
            store.rank_against(stored)
        replaced = store.is_done(plan)
        store.add(plan, json.loads(json.dumps(result)))
    if departure:
        warnings.warn(departure, stacklevel=3)
    if replaced:
        warnings.warn(
            f"This replaces an earlier run of {plan.label} on {plan.problem}, seed {plan.seed}.",
            stacklevel=3,
        )
