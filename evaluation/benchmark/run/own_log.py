"""A policy's estimates from the log that it was fitted to. No true score comes near them."""

import functools
import warnings
from typing import Any

from stagewise.agents.appraisal import Appraiser
from stagewise.core.adapters import as_policy
from stagewise.core.seeding import borrowed_global_rng, derive_seed
from stagewise.evaluation.benchmark.plan.problems import as_shown, cell_log
from stagewise.evaluation.benchmark.records.cell import Cell, Table
from stagewise.evaluation.benchmark.records.plans import AgentPlan


def own_estimates(learned: Any, plan: AgentPlan) -> Table:
    """As a run holds them. An online agent has no log, and no run fails for want of an estimate."""
    if plan.cell.feedback == "online":
        return {"own_estimate": None}
    try:
        with borrowed_global_rng(derive_seed(plan.seed, "own log")):
            appraiser, policy = appraiser_of(plan.cell, plan.seed), as_policy(learned)
            found = {"own_estimate": appraiser.value(policy)}
            cost = appraiser.cost(policy)
            return found if cost is None else found | {"own_cost_estimate": cost}
    except Exception as error:
        warnings.warn(f"Its own log could not value the policy: {error}", stacklevel=1)
        return {"own_estimate": None}


@functools.lru_cache(maxsize=2)  # adjacent runs share a log
def appraiser_of(cell: Cell, seed: int) -> Appraiser:
    """Of the log as agents get it."""
    # The agent's own fit gives any warning that matters.
    with (
        warnings.catch_warnings(action="ignore"),
        borrowed_global_rng(derive_seed(seed, "own log")),
    ):
        return Appraiser(as_shown(cell_log(cell, seed), cell), seed)
