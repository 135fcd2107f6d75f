"""What a cell describes: its scenario, its instance at a seed, and its log."""

import functools
import hashlib

import numpy as np

from stagewise.core.devices import in_float32
from stagewise.core.seeding import borrowed_global_rng, derive_seed
from stagewise.envs import Scenario, Simulator
from stagewise.envs.contract.outside import is_outside
from stagewise.evaluation.benchmark.records.cell import Cell
from stagewise.evaluation.benchmark.records.run import Signature
from stagewise.offline_data import Dataset, collect
from stagewise.offline_data.behaviors import names_code
from stagewise.offline_data.mixtures import terms
from stagewise.offline_data.standard import recipe_of

_SIGNED = 10_000  # the patients of a log that its signature covers
# Processors round differently, so the same log is not the same bytes everywhere. This share of a
# typical entry is far above that, and far below what other draws or other dynamics would change.
_TOLERANCE = 1e-4


def scenario_of(cell: Cell) -> Scenario:
    """The scenario that a cell describes."""
    return Scenario.preset(cell.scenario, **cell.settings)


def own_names(cell: Cell) -> dict[str, str]:
    """The `module:Class` of a researcher's scenario and behaviours, each with what it is."""
    found = {cell.scenario: "scenario"} if is_outside(cell.scenario) else {}
    for policy in filter(None, (cell.behavior, cell.floor_policy)):
        found |= {name: "behavior" for _, name in terms(policy) if names_code(name)}
    return found


def instance_seed(cell: Cell, seed: int) -> int:
    """What picks a cell's problem instance at a study's seed."""
    return recipe_of(cell.standard_dataset).instance_seed if cell.standard_dataset else seed


def simulator_of(cell: Cell, seed: int) -> Simulator:
    """A cell's instance at a seed. It is kept between runs, and with it the oracle's rollout."""
    return _simulator(cell, instance_seed(cell, seed))


@functools.lru_cache(maxsize=2)
def _simulator(cell: Cell, seed: int) -> Simulator:
    with in_float32():
        return Simulator(scenario_of(cell), seed)


def cell_log(cell: Cell, seed: int, purpose: str = "log") -> Dataset:
    """The log that a cell's agents learn from at a seed, or another one for another purpose."""
    simulator, patients = simulator_of(cell, seed), derive_seed(seed, purpose)
    if cell.standard_dataset and purpose == "log":
        patients = recipe_of(cell.standard_dataset).seed
    with in_float32(), borrowed_global_rng(patients):  # a researcher's behaviour may draw on it
        return collect(simulator, cell.patients, cell.behavior, patients)


def as_shown(log: Dataset, cell: Cell) -> Dataset:
    """What an agent or estimator gets. Without metadata, it cannot be traced to its simulator."""
    hidden: dict[str, object] = {"metadata": None}
    if not cell.logged_propensities:
        hidden["propensities"] = None
    if cell.feedback == "total":
        last = log._arrays().last
        totals = {name: part.sum(dim=1, keepdim=True) * last for name, part in log.measures.items()}
        if log.limit:  # a policy may be shown its cost so far, so each stage's is known
            totals[log.limit.measure] = log.measures[log.limit.measure]
        hidden |= {"rewards": None, "measures": totals}
    return log.replace(**hidden)


def signature(data: Dataset) -> Signature:
    """A digest of the whole numbers, then the size and a projection of each array of floats."""
    whole = [None if data.doses else data.actions, data.lengths, data.allowed]
    floats = [
        data.covariates,
        data.rewards,
        data.propensities,
        data.actions if data.doses else None,
    ]
    raw = b"".join(p[:_SIGNED].numpy().astype("<i8").tobytes() for p in whole if p is not None)
    found: Signature = [hashlib.sha256(raw).hexdigest()[:12]]
    for part in (part for part in floats if part is not None):
        values = part[:_SIGNED][data.mask[:_SIGNED]].double().numpy().ravel()
        weights = (np.arange(len(values)) ** 2 % 8191) / 8191 - 0.5
        size, projection = np.sqrt(np.mean(values**2)), values @ weights / np.sqrt(len(values))
        found += [float(f"{size:.7g}"), float(f"{projection:.7g}")]
    return found


def same_log(first: Signature, second: Signature) -> bool:
    """Whether two signatures differ by rounding at most."""
    if first[:1] != second[:1] or len(first) != len(second):
        return False
    ours, theirs = (np.array(one[1:], float).reshape(-1, 2) for one in (first, second))
    return bool(np.isclose(ours, theirs, 0, _TOLERANCE * ours[:, :1], equal_nan=True).all())
