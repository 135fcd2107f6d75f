"""An estimator's run on a ladder, and the estimates of an agent's policy."""

import copy
import functools
import importlib
import time
import warnings

import numpy as np

from stagewise.core.errors import (
    NoMatchError,
    NotApplicableError,
    PositivityWarning,
    StagewiseError,
)
from stagewise.core.policy import Guarded, Policy
from stagewise.core.seeding import borrowed_global_rng, derive_seed
from stagewise.core.utilities.naming import resolve
from stagewise.evaluation.benchmark.plan import shipping
from stagewise.evaluation.benchmark.plan.frozen_policies import frozen_policies
from stagewise.evaluation.benchmark.plan.logs import log_of
from stagewise.evaluation.benchmark.plan.problems import as_shown, cell_log, signature, simulator_of
from stagewise.evaluation.benchmark.records.cell import Cell
from stagewise.evaluation.benchmark.records.names import BLIND
from stagewise.evaluation.benchmark.records.plans import AgentPlan, EstimatorPlan, Recipe
from stagewise.evaluation.benchmark.records.run import Estimated, LadderEntry, Run
from stagewise.evaluation.benchmark.run.decisiveness import decisiveness
from stagewise.evaluation.benchmark.run.ladder import ladder, matched_ladder
from stagewise.evaluation.estimators.estimate import BuiltIn
from stagewise.evaluation.estimators.fitted_log import Memo
from stagewise.evaluation.estimators.interface import Estimator, is_built_in, with_context
from stagewise.evaluation.rollouts.interface import evaluate
from stagewise.evaluation.rollouts.outcome import Evaluation
from stagewise.offline_data import Dataset

_MEMO = Memo()  # the built-in estimators' models, which adjacent runs on one log share


def load(plan: EstimatorPlan) -> None:
    """Import the run's estimator."""
    load_estimator(plan.entrant)


def load_estimator(recipe: Recipe) -> None:
    """Import it, or what a built-in one would import when it is first called."""
    if recipe.payload:
        shipping.unpack(recipe.payload)
    elif is_built_in(recipe.name):
        for module in ("sklearn.ensemble", "scipy.stats"):
            importlib.import_module(module)
    else:
        resolve("estimator", recipe.name)


def run(plan: EstimatorPlan) -> Run:
    """One estimator on a ladder's policies, in a random order and without their recipes."""
    cell, seed = plan.cell, plan.seed
    policies, truths = true_ladder(cell, seed, plan.eval_patients, plan.device, plan.compile)
    signed = signature(whole := cell_log(cell, seed))
    data = log_of(whole, cell, seed, plan.log)
    order = np.random.default_rng(derive_seed(seed, "order", cell.scenario))
    entries, start = [LadderEntry(truth=truth.value) for truth in truths], time.perf_counter()
    with borrowed_global_rng(derive_seed(seed, "estimator")):
        estimator = _made(plan.entrant, seed)
        for number in order.permutation(len(policies)):
            if found := _estimated(estimator, Guarded(policies[number]), data):
                entries[number] = entries[number].replace(**dict(found))
    return plan.ended(
        status="ok",
        ladder=entries,
        fit_seconds=time.perf_counter() - start,
        oracle=truths[0].oracle,
        oracle_value=truths[0].oracle_value,
        random_value=truths[0].random_value,
        horizon=data.horizon,
        log_signature=signed,
    )


def estimates_of(policy: Policy, plan: AgentPlan) -> dict[str, Estimated | None]:
    """By estimator, from a fresh log with stage rewards; None where there is no estimate."""
    if plan.reference:
        try:
            policy._check_replay()
        except StagewiseError:  # it acts on covariates that the log hides
            return {}
        policy = Guarded(policy)
    log = cell_log(plan.cell, plan.seed, "estimate")
    data, found = as_shown(log, plan.cell.replace(feedback="stage")), {}
    for label, recipe in plan.estimators.items():
        try:
            with borrowed_global_rng(derive_seed(plan.seed, "estimator")):
                found[label] = _estimated(_made(recipe, plan.seed), policy, data)
        except NotApplicableError as error:
            warnings.warn(str(error), stacklevel=1)
    return found


@functools.lru_cache(maxsize=2)
def true_ladder(
    cell: Cell, seed: int, patients: int, device: str, compile: bool
) -> tuple[list[Policy], list[Evaluation]]:
    """The policies of a cell's ladder, and their values on the same test patients."""
    simulator, test = simulator_of(cell, seed), derive_seed(seed, "evaluate")
    if cell.ladder_rungs == "matched":
        policies = matched_ladder(simulator, frozen_policies(cell.frozen_policies))
    else:
        policies = ladder(simulator)
    return policies, [
        evaluate(one, simulator, patients, test, device, compile=compile) for one in policies
    ]


def _made(recipe: Recipe, seed: int) -> Estimator:
    given = copy.deepcopy(shipping.unpack(recipe.payload)) if recipe.payload else recipe.name
    given = decisiveness if recipe.name == BLIND else given
    estimator = with_context(given, recipe.options, seed=seed)
    if isinstance(estimator, BuiltIn) and not recipe.options:
        estimator.share(_MEMO)
    return estimator


def _estimated(estimator: Estimator, policy: Policy, data: Dataset) -> Estimated | None:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PositivityWarning)  # the notes hold it
            found = estimator(policy, data)
    except NoMatchError:
        return None
    return Estimated(
        value=found.value,
        interval=list(found.interval),
        size=found.effective_sample_size,
        noted=bool(found.notes),
    )
