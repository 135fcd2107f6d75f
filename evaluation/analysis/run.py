"""Learning regimes from a table, and judging them on patients that they were not learned from."""

import itertools
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

import numpy as np

from stagewise.core.errors import PositivityWarning, StagewiseError
from stagewise.core.utilities.files import PathLike
from stagewise.core.utilities.options import Between, Count, check
from stagewise.evaluation.analysis import diagnostics, leaks
from stagewise.evaluation.analysis.comparison import compare
from stagewise.evaluation.analysis.conclusion import best_regime, conclude
from stagewise.evaluation.analysis.fitting import Learners, kept_near_the_log
from stagewise.evaluation.analysis.prepared import prepare
from stagewise.evaluation.analysis.readings import unsettled
from stagewise.evaluation.analysis.regimes import embedded
from stagewise.evaluation.analysis.result import Analysis
from stagewise.evaluation.analysis.words import describe_rule
from stagewise.evaluation.rollouts.summaries import Progress
from stagewise.offline_data import Cohort
from stagewise.offline_data.nuisance.log import FOLDS

AGENTS = ("sal", "swl", "q-learning", "joint", "policy-tree", "auto")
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
    Missing and censored outcomes are weighted for, and so are sampling weights and clusters. The
    embedded regimes are the fixed sequences of treatments that the design allows. If the answer
    depends on something that the table leaves open, no conclusion is drawn: see `unsettled`. Nor is
    one if a confounder is partly missing. A covariate that gives away a patient's outcome or end is
    an error. Every learned regime keeps the usual treatment wherever the table has too few patients
    on the alternative, as `spibb` does.

    Args:
        cohort: what `read_cohort` returned.
        agents: the agents' names, or a mapping from names to options.
        out: a folder for the report, tables, policies and layout. By default nothing is written.
        splits: adds this many of the paper's random splits.
        test_share: the share of patients that each of those holds out.
        seed: fixes the folds, the splits and the fits.
        progress: a function that is told the steps done so far, and their total.
    """
    check("splits", splits, Count | None)
    check("test_share", test_share, _Share)
    names = [agents] if isinstance(agents, str) else agents
    options = names if isinstance(names, Mapping) else {name: {} for name in names}
    learners = {name: kept_near_the_log(name, own, seed) for name, own in options.items()}
    if not learners:
        raise StagewiseError("Name at least one agent.")
    if len(cohort) < _FEWEST_PATIENTS:
        raise StagewiseError(
            f"An analysis needs {_FEWEST_PATIENTS} patients or more, not {len(cohort)}."
        )
    if cohort.clusters is not None and (clusters := cohort.clusters.max() + 1) < FOLDS:
        raise StagewiseError(
            f"Errors by cluster need {FOLDS} clusters or more, not {clusters}. With so few, make "
            f"{cohort.layout.cluster} a categorical covariate instead."
        )
    if out is not None:
        if Path(out, "report.html").exists() and not Path(out, _MARKER).exists():
            raise StagewiseError(
                f"{out} holds a report that is not an analysis. Choose another folder."
            )
        Path(out).mkdir(parents=True, exist_ok=True)
    rounds, done = FOLDS + 2 + (splits or 0), itertools.count()

    def step() -> None:
        if progress:
            progress(next(done), rounds)

    step()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PositivityWarning)  # the cautions say it once
        analysis = _analyze(cohort, Learners(learners, step), splits, test_share, seed)
    step()
    if out is not None:
        from stagewise.evaluation.analysis.report import write_analysis

        write_analysis(analysis, cohort, Path(out))
    return analysis


def _analyze(
    cohort: Cohort, learners: Learners, splits: int | None, test_share: float, seed: int
) -> Analysis:
    import pandas as pd

    everyone = cohort.everyone or cohort
    prepared, missing = prepare(everyone, seed), np.isnan(everyone.outcome)
    preparation, data, gaps, fitted_log, sample = prepared
    leaks.refuse_leaks(everyone, prepared)
    # The agents share the estimators' propensities, rather than each fit its own in every fold.
    weighted = data.replace(propensities=fitted_log.chances)
    learned, fixed = learners.cross_fit(weighted, fitted_log.log.folds, ~missing), embedded(data)
    targets = learned | {name: regime.probabilities(data).numpy() for name, regime in fixed.items()}
    comparison = compare(fitted_log, sample, targets, learned, preparation.reverse)
    differs = leaks.reconciled(cohort, prepared, comparison)
    questions = unsettled(cohort, prepared, comparison.regimes, targets, seed)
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

    def in_words(name: str) -> str:
        if name in fixed:
            return fixed[name].describe(data)
        advice = policies[name].probabilities(data).numpy() if name in policies else targets[name]
        return f"{describe_rule(advice, data)}, as {name} learned it"

    best = None
    partial = diagnostics.partly_missing_confounders(data, gaps) if fitted_log.estimated else []
    if questions:
        asked = " and ".join(question.about for question in questions)
        conclusion = f"The data cannot support a conclusion until you say {asked}."
    elif partial:
        conclusion = (
            "The data cannot support a conclusion: the treatment depends on "
            f"{', '.join(partial)}, which is partly missing."
        )
    else:
        best, conclusion = best_regime(comparison), conclude(comparison, cohort.measure, in_words)
    shown = chances[:, :, 1] if chances is not None and data.arms == 2 else fitted_log.chances
    return Analysis(
        splits=table,
        summary=summary,
        cautions=[
            *(question.text for question in questions),
            *diagnostics.cautions(comparison, fitted_log, data, partial, cohort),
            *learners.unfit.values(),
            *learners.failures[:5],
        ],
        conclusion=" ".join(filter(None, [conclusion, differs, cohort.direction])),
        policies=policies,
        propensities=shown[~missing],
        failures=learners.failures,
        random_splits=bool(splits),
        best=best,
        pairs=comparison.pairs,
        unsettled=questions,
    )
