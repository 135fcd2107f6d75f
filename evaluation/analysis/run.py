"""Learning regimes from a table, and judging them on patients that they were not learned from."""

import itertools
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

import numpy as np

from stagewise.agents.registry import make_offline_agent
from stagewise.core.errors import PositivityWarning, StagewiseError
from stagewise.core.files import PathLike
from stagewise.core.options import Between, Count, check
from stagewise.evaluation.analysis import diagnostics
from stagewise.evaluation.analysis.comparison import compare
from stagewise.evaluation.analysis.fitting import Learners
from stagewise.evaluation.analysis.regimes import embedded
from stagewise.evaluation.analysis.result import Analysis
from stagewise.evaluation.estimators.fitted_log import FittedLog
from stagewise.evaluation.summaries import Progress
from stagewise.offline_data import Cohort, Dataset, Preparation

AGENTS = ("sal", "swl", "q-learning", "joint", "policy-tree", "auto")
_FOLDS = 5
_Share = Annotated[float, Between(0.05, 0.5, "a number from 0.05 to 0.5")]
_FEWEST_PATIENTS = 20
_MARKER = "splits.csv"


def analyze(
    cohort: Cohort,
    agents: Sequence[str] | Mapping[str, dict[str, Any]] = AGENTS,
    out: PathLike | None = None,
    *,
    splits: int | None = None,
    test_share: float = 0.2,
    seed: int = 0,
    progress: Progress | None = None,
) -> Analysis:
    """Compare agents and the embedded regimes with the observed care, using every patient.

    Each patient is judged under the rules, propensities and outcome models of the other folds.
    Missing outcomes are weighted for. `agents` are names, or a mapping from names to options.
    `splits` adds that many of the paper's random splits, each holding out `test_share`. With `out`,
    the report, tables and policies are written there.
    """
    check("splits", splits, Count | None)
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
    rounds, done = _FOLDS + 2 + (splits or 0), itertools.count()

    def step() -> None:
        if progress:
            progress(next(done), rounds)

    step()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PositivityWarning)  # the cautions say it once
        analysis = _analyze(cohort, Learners(learners, step), splits, test_share, seed)
    step()
    if out is not None:
        from stagewise.evaluation.report.analysis import write_analysis

        write_analysis(analysis, cohort, Path(out))
    return analysis


def _analyze(
    cohort: Cohort, learners: Learners, splits: int | None, test_share: float, seed: int
) -> Analysis:
    import pandas as pd

    everyone = cohort.everyone or cohort
    preparation = Preparation.fit(everyone, seed)  # it looks at no outcome but the worst
    data, gaps, missing = (
        preparation.apply(everyone),
        preparation.gaps(everyone),
        np.isnan(everyone.outcome),
    )
    fitted_log = FittedLog(
        _with_indicators(data, gaps).replace(censored=missing), folds=_FOLDS, seed=seed
    )
    # The agents share the estimators' propensities, rather than each fit its own in every fold.
    weighted = data.replace(propensities=fitted_log.chances)
    learned, fixed = learners.cross_fit(weighted, fitted_log.log.folds, ~missing), embedded(data)
    targets = learned | {name: regime.probabilities(data).numpy() for name, regime in fixed.items()}
    comparison = compare(fitted_log, targets, learned, preparation.reverse)
    policies = learners.fit(weighted.subset(~missing), "all patients")
    for policy in policies.values() if fitted_log.estimated else ():
        if "propensities" in (info := getattr(policy, "info", {})):
            info["propensities"] = "estimated"
    table, summary = comparison.by_fold, comparison.summary.copy()
    if splits:
        rows = (learners.split(cohort, fixed, n, test_share, seed) for n in range(splits))
        table = pd.DataFrame(itertools.chain.from_iterable(rows))
    by_regime = table.groupby("regime")
    for name in ("snipw", "dr"):
        spread = summary["regime"].map(by_regime[name].std())
        summary.insert(summary.columns.get_loc(name) + 1, f"{name}_sd", spread)
    sizes = {name: summary.pop(name) for name in ("effective_size", "matched")}
    unmatched = summary["regime"].map(by_regime.size() - by_regime["snipw"].count())
    summary = summary.assign(**sizes, unmatched_splits=unmatched)
    chances = fitted_log.treatment_chances
    return Analysis(
        table,
        summary,
        [
            *diagnostics.cautions(comparison, fitted_log, data, gaps, cohort),
            *learners.unfit.values(),
            *learners.failures[:5],
        ],
        diagnostics.conclude(comparison, fitted_log, data),
        policies,
        (chances[:, :, 1] if chances is not None and data.arms == 2 else fitted_log.chances)[
            ~missing
        ],
        learners.failures,
        bool(splits),
    )


def _with_indicators(data: Dataset, gaps: Any) -> Dataset:
    """For the estimators' models: whether each value was filled may itself confound."""
    columns = np.flatnonzero(gaps.any(axis=(0, 1)))
    names = [f"whether {data.covariate_names[column]} is missing" for column in columns]
    return data.replace(
        covariates=np.concatenate([data.covariates.numpy(), gaps[:, :, columns]], axis=2),
        covariate_names=[*data.covariate_names, *names],
    )
