"""A run's off-policy estimates: of an agent's policy, or of a whole ladder."""

import copy
import functools
import json
import time
import warnings
from typing import Any

import numpy as np

from stagewise.core.errors import (
    NoMatchError,
    NotApplicableError,
    PositivityWarning,
    StagewiseError,
)
from stagewise.core.policy import Guarded, Policy
from stagewise.core.seeding import borrowed_global_rng, derive_seed
from stagewise.evaluation.benchmark.plan import shipping
from stagewise.evaluation.benchmark.plan.frozen_policies import frozen_policies
from stagewise.evaluation.benchmark.plan.logs import log_of
from stagewise.evaluation.benchmark.records.cell import as_shown, canonical, cell_log, simulator_of
from stagewise.evaluation.benchmark.records.plans import BLIND, RunPlan
from stagewise.evaluation.benchmark.run.decisiveness import decisiveness
from stagewise.evaluation.benchmark.run.ladder import ladder, matched_ladder
from stagewise.evaluation.estimators.estimate import BuiltIn
from stagewise.evaluation.estimators.fitted_log import Memo
from stagewise.evaluation.estimators.interface import Estimator, with_context
from stagewise.evaluation.rollouts.interface import evaluate
from stagewise.evaluation.rollouts.outcome import Evaluation
from stagewise.offline_data import Dataset

Record = dict[str, Any]
_MEMO = Memo()  # the built-in estimators' models, which adjacent runs on one log share


def estimates_of(policy: Policy, plan: RunPlan) -> dict[str, Record | None]:
    """By estimator, from a fresh log with stage rewards; None where there is no estimate."""
    if plan.reference:
        try:
            policy._check_replay()
        except StagewiseError:  # it acts on covariates that the log hides
            return {}
        policy = Guarded(policy)
    log = cell_log(plan.cell, plan.seed, "estimate")
    data, found = as_shown(log, plan.cell | {"feedback": "stage"}), dict[str, Record | None]()
    for label, recipe in plan.estimators.items():
        try:
            with borrowed_global_rng(derive_seed(plan.seed, "estimator")):
                found[label] = _record(_made(**recipe, seed=plan.seed), policy, data)
        except NotApplicableError as error:
            warnings.warn(str(error), stacklevel=1)
    return found


def run_ladder(plan: RunPlan) -> Record:
    """One estimator on every rung. It meets them in a random order, without their recipes."""
    rungs, truths = true_ladder(
        canonical(plan.cell), plan.seed, plan.eval_patients, plan.device, plan.compile
    )
    data = log_of(plan.cell, plan.seed, plan.log)
    order = np.random.default_rng(derive_seed(plan.seed, "order", plan.cell["scenario"]))
    found, start = [{"truth": truth.value} for truth in truths], time.perf_counter()
    with borrowed_global_rng(derive_seed(plan.seed, "estimator")):
        estimator = _made(plan.agent, plan.options, plan.payload, plan.seed)
        for number in order.permutation(len(rungs)):
            found[number] |= _record(estimator, Guarded(rungs[number]), data) or {}
    scale = {name: getattr(truths[0], name) for name in ("oracle_value", "random_value", "oracle")}
    seconds = time.perf_counter() - start
    return scale | {"ladder": found, "fit_seconds": seconds, "horizon": data.horizon}


@functools.lru_cache(maxsize=2)
def true_ladder(
    cell: str, seed: int, patients: int, device: str, compile: bool
) -> tuple[list[Policy], list[Evaluation]]:
    """A cell's rungs, and their values on the same test patients."""
    settings, test = json.loads(cell), derive_seed(seed, "evaluate")
    simulator, frozen = simulator_of(settings, seed), settings.get("frozen_policies")
    if settings.get("ladder_rungs") == "matched":
        rungs = matched_ladder(simulator, frozen_policies(frozen) if frozen else ())
    else:
        rungs = ladder(simulator)
    return rungs, [
        evaluate(rung, simulator, patients, test, device, compile=compile) for rung in rungs
    ]


def _made(name: str, options: dict[str, Any], payload: str, seed: int) -> Estimator:
    given = copy.deepcopy(shipping.unpack(payload)) if payload else name
    estimator = with_context(decisiveness if name == BLIND else given, options, seed=seed)
    if isinstance(estimator, BuiltIn) and not options:
        estimator.share(_MEMO)
    return estimator


def _record(estimator: Estimator, policy: Policy, data: Dataset) -> Record | None:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PositivityWarning)  # the notes hold it
            own = estimator(policy, data)
    except NoMatchError:
        return None
    doubts = {"size": own.effective_sample_size, "noted": bool(own.notes)}
    return {"value": own.value, "interval": own.interval} | doubts
