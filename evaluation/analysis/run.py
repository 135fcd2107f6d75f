"""The paper's evaluation on real data: repeated random splits, scored off-policy."""

import itertools
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import torch

from stagewise.agents.registry import make_offline_agent
from stagewise.core.adapters import as_policy
from stagewise.core.errors import NoMatchError, PositivityWarning, StagewiseError
from stagewise.core.files import PathLike
from stagewise.core.options import Between, Count, check
from stagewise.core.policy import Policy
from stagewise.core.seeding import derive_seed
from stagewise.evaluation.analysis import diagnostics
from stagewise.evaluation.analysis.result import Analysis
from stagewise.evaluation.estimators.estimate import estimate_value
from stagewise.evaluation.estimators.nuisance import Log, fit_propensities
from stagewise.evaluation.rollouts import Progress
from stagewise.offline_data import Cohort, Dataset, Preparation
from stagewise.offline_data.features import Scaling

_Share = Annotated[float, Between(0.05, 0.5, "a number from 0.05 to 0.5")]
_FEWEST_PATIENTS = 20
_MARKER = "splits.csv"


def analyze(
    cohort: Cohort,
    agents: Sequence[str] | Mapping[str, dict[str, Any]] = ("sal", "swl", "q-learning", "joint"),
    out: PathLike | None = None,
    *,
    splits: int = 20,
    test_share: float = 0.2,
    seed: int = 0,
    progress: Progress | None = None,
) -> Analysis:
    """Compare agents with the observed care and the static regimes, on held-out patients.

    In each split, the preparation, the policies and the estimators' models are all fitted on the
    training patients. `agents` are names, or a mapping from names to options. With `out`, the
    report, tables and policies are written there.
    """
    check("splits", splits, Count)
    check("test_share", test_share, _Share)
    names = [agents] if isinstance(agents, str) else agents
    options = names if isinstance(names, Mapping) else {name: {} for name in names}
    learners = {name: make_offline_agent(name, own, seed=seed) for name, own in options.items()}
    if not learners:
        raise StagewiseError("Name at least one agent.")
    if len(cohort) < _FEWEST_PATIENTS:
        raise StagewiseError(
            f"An analysis needs {_FEWEST_PATIENTS} patients or more, not {len(cohort)}."
        )
    if out is not None:
        if Path(out, "report.html").exists() and not Path(out, _MARKER).exists():
            raise StagewiseError(
                f"{out} holds a report that is not an analysis. Choose another folder."
            )
        Path(out).mkdir(parents=True, exist_ok=True)
    rows, failures = [], list[str]()
    progress = progress or (lambda done, total: None)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PositivityWarning)  # the cautions say it once
        for split in range(splits):
            progress(split, splits + 1)
            order = np.random.default_rng(derive_seed(seed, "split", split)).permutation(
                len(cohort)
            )
            held_out = order < max(2, round(test_share * len(cohort)))
            preparation = Preparation.fit(cohort.subset(~held_out), seed)
            train, test = (preparation.apply(cohort.subset(part)) for part in (~held_out, held_out))
            policies = _fit_all(learners, train, failures, f"split {split + 1}")
            rows += [
                {"split": split + 1} | row for row in _score(policies, train, test, preparation)
            ]
        data = Preparation.fit(cohort, seed).apply(cohort)
        policies = _fit_all(learners, data, failures, "all patients")
    progress(splits + 1, splits + 1)

    import pandas as pd

    table = pd.DataFrame(rows)
    summary = diagnostics.summarise(table, test_share)
    given = _propensities(data, data)
    chances = torch.where(data.actions == 1, given, 1 - given)
    cautions = diagnostics.cautions(summary, data, chances) + failures[:5]
    conclusion = diagnostics.conclude(summary, list(learners), data, cohort.layout.minimize)
    analysis = Analysis(table, summary, cautions, conclusion, policies, chances.numpy(), failures)
    if out is not None:
        from stagewise.evaluation.report.analysis import write_analysis

        write_analysis(analysis, cohort, Path(out))
    return analysis


def _fit_all(
    learners: dict[str, Any], data: Dataset, failures: list[str], where: str
) -> dict[str, Policy]:
    policies = {}
    for name, agent in learners.items():
        try:
            policies[name] = as_policy(agent.fit(data))
        except Exception as error:
            failures.append(f"{name} failed on {where}: {error}")
    return policies


def _propensities(train: Dataset, test: Dataset) -> torch.Tensor:
    """The known ones, or those of a model of the training patients."""
    if test.propensities is not None:
        return test.propensities
    logs = (Log.of(_static([0] * test.horizon), data, Scaling.fit(train)) for data in (train, test))
    return torch.from_numpy(fit_propensities(next(logs), next(logs), None))


def _static(actions: Sequence[int]) -> Policy:
    return as_policy(lambda seen: torch.full_like(seen.last_action, actions[seen.stage]))


def _static_regimes(data: Dataset) -> dict[str, Policy]:
    """Always the one treatment or the other; with two stages, the two switches as well."""
    regimes = {
        f"always {label}": _static([arm] * data.horizon) for arm, label in enumerate(data.labels)
    }
    for first, second in itertools.permutations(range(2)) if data.horizon == 2 else ():
        regimes[f"{data.labels[first]} then {data.labels[second]}"] = _static([first, second])
    return regimes


def _score(
    policies: dict[str, Policy], train: Dataset, test: Dataset, preparation: Preparation
) -> list[dict[str, Any]]:
    observed = preparation.reverse(float(test.outcome.mean()))
    everyone = {"effective_size": float(len(test)), "matched": float(len(test))}
    rows = [{"regime": diagnostics.OBSERVED, "snipw": observed, "dr": observed} | everyone]
    test = test.replace(propensities=_propensities(train, test))
    for name, policy in (policies | _static_regimes(test)).items():
        robust = estimate_value(policy, test, "dr", train=train)
        try:
            weighted = preparation.reverse(estimate_value(policy, test, "snipw").value)
        except NoMatchError:
            weighted = np.nan
        rows.append(
            {"regime": name, "snipw": weighted, "dr": preparation.reverse(robust.value)}
            | {"effective_size": robust.effective_sample_size, "matched": float(robust.matched)}
        )
    return rows
