"""How `auto` keeps a limit on harm, once it knows which learner suits the log."""

import contextlib
import math
import warnings
from collections.abc import Iterator
from typing import Any

from stagewise.agents.auto.evidence import weighted
from stagewise.agents.base import Agent
from stagewise.agents.policies.fitted import FittedPolicy
from stagewise.agents.safe.check import LimitWarning
from stagewise.agents.safe.lagrangian import Lagrangian
from stagewise.agents.training import Training
from stagewise.core.errors import PositivityWarning
from stagewise.offline_data import Dataset


def as_learner(agent: Agent, shared: dict[str, Any]) -> dict[str, Any]:
    """The keywords for an agent that is to wrap `agent`, and to set the options in `shared`."""
    options = {name: value for name, value in vars(agent).items() if name not in shared}
    return {"learner": type(agent), "options": options}


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """What a candidate would warn of is said once, for the whole log and the chosen policy."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PositivityWarning)
        warnings.simplefilter("ignore", LimitWarning)
        yield


def within_limit(
    training: Training,
    data: Dataset,
    keepers: dict[str, Lagrangian],
    fitted: dict[str, FittedPolicy],
) -> FittedPolicy:
    """The first policy that is thought to keep the limit, of the `keepers` and then of `fitted`."""
    tried = {}
    for name, keeper in keepers.items():
        with quietly():
            tried[name] = keeper.fit(data)
        if _is_safe(tried[name]):
            break
    tried |= fitted
    safe = [name for name in tried if _is_safe(tried[name])]
    name = safe[0] if safe else min(tried, key=lambda name: _cost(tried[name]))
    verdict = "is thought to keep" if safe else "is the cheapest, though none is thought to keep"
    said = f"With a price on the cost, {name} {verdict} the limit {data.limit}."
    if not safe:
        warnings.warn(said, LimitWarning, stacklevel=4)
    candidates = weighted(training.info["candidates"], {name: 1.0})
    reason = f"{training.info['reason']} {said}"
    training.info |= {"chosen": name, "candidates": candidates, "reason": reason}
    return tried[name]


def _cost(policy: FittedPolicy) -> float:
    return float(policy.info.get("estimated cost", math.inf))


def _is_safe(policy: FittedPolicy) -> bool:
    return bool(policy.info["thought to keep the limit"])
