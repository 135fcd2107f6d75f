"""The report of an analysis of a researcher's own table."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from stagewise.agents import FittedPolicy, JointPolicy
from stagewise.core.files import write_csv
from stagewise.evaluation.analysis.diagnostics import FEWEST_EFFECTIVE, OBSERVED
from stagewise.evaluation.analysis.recommendations import recommend_table
from stagewise.evaluation.analysis.result import Analysis
from stagewise.evaluation.report.page import (
    Section,
    add_legend,
    panels,
    plot_style,
    styles,
    write_page,
)
from stagewise.evaluation.report.tables import write_table
from stagewise.offline_data import Cohort

DISCLAIMER = (
    "This is a research tool. Its output is not medical advice and must not guide anyone's care."
)
_ASSUMPTIONS = [
    "No unmeasured confounding: whatever influenced both a treatment and the outcome is among the "
    "covariates recorded before that treatment. The data cannot test this.",
    "Positivity: every kind of patient could have received either treatment at every stage.",
    "Consistency: each treatment is one well-defined thing, and no patient's treatment affects "
    "another patient.",
    "The propensity model is right, for self-normalised IPW; it or the outcome model is, for the "
    "doubly robust value.",
    "Whether a value or an outcome is missing depends only on what was observed.",
]


def write_analysis(analysis: Analysis, cohort: Cohort, folder: Path) -> None:
    """Write report.html, splits.csv, recommendations.csv, tables/, plots/ and policies/."""
    write_csv(folder / "splits.csv", list(analysis.splits), analysis.splits.itertuples(index=False))
    write_table(analysis.summary, folder / "tables" / "summary")
    fitted = {name: p for name, p in analysis.policies.items() if isinstance(p, FittedPolicy)}
    for name, policy in fitted.items():
        policy.save(folder / "policies" / (re.sub(r"[^\w-]", "_", name) + ".policy"))
    if frames := [recommend_table(p, cohort).assign(agent=name) for name, p in fitted.items()]:
        table = pd.concat(frames)
        write_csv(folder / "recommendations.csv", list(table), table.itertuples(index=False))

    layout, plots = cohort.layout, folder / "plots"
    direction = f"{layout.outcome} ({'smaller' if layout.minimize else 'larger'} is better)"
    verdict = Section("Conclusion", analysis.conclusion, points=analysis.cautions, warning=True)
    values = Section(
        "Estimated outcomes",
        f"The mean of {direction} among held-out patients under each regime: self-normalised IPW "
        "(snipw) and doubly robust (dr). Change is dr less the observed mean, with a 95% interval.",
    )
    stages = Section(
        "Stages", "What the agents learned from all patients. These have no error bars."
    )
    source = (
        "estimated by logistic regression" if cohort.propensities is None else "given in the table"
    )
    support = Section("Overlap and effective sample size", f"The propensities were {source}.")
    with plot_style():
        figure = _boxes(
            analysis.splits, {"snipw": "self-normalised IPW", "dr": "doubly robust"}, direction
        )
        values.add_plot(
            "Over the splits. The dashed line is the observed mean.", figure, plots / "values"
        )
        stages.add_plot("Each stage's learned weight.", _stage_weights(fitted), plots / "weights")
        caption = "Propensities by the treatment given. Mass near 0 or 1 means poor overlap."
        support.add_plot(caption, _overlap(analysis.propensities, cohort), plots / "overlap")
        regimes = analysis.splits[analysis.splits["regime"] != OBSERVED]
        figure = _boxes(regimes, {"effective_size": ""}, "effective test patients")
        figure.axes[0].axvline(FEWEST_EFFECTIVE, color="0.3", ls="--", lw=1)
        caption = "Left of the dashed line, a weighted value is an anecdote."
        support.add_plot(caption, figure, plots / "effective-size")
    values.add_table("Means over splits; sizes are medians", analysis.summary)
    for name, policy in fitted.items():
        if isinstance(policy, JointPolicy):
            drivers = [
                ", ".join(f"{k} ({v:.0%})" for k, v in top.items()) for top in policy.drivers()
            ]
            frame = pd.DataFrame({"stage": range(1, len(drivers) + 1), "covariates": drivers})
            stages.add_table(f"What drives each stage's effect, according to {name}", frame)
    reading = Section("How the table was read", points=cohort.notes)
    reading.add_table(
        "Columns", pd.DataFrame(cohort.columns.items(), columns=["column", "read as"])
    )
    assumptions = Section(
        "Causal assumptions", "The estimates are causal only if:", points=_ASSUMPTIONS
    )
    sections = [verdict, values, *[stages] * bool(stages.images), support, assumptions, reading]
    lead = (
        f"{len(cohort):,} patients, up to {cohort.lengths.max()} stages, "
        f"{analysis.splits['split'].max()} random splits by patient. {DISCLAIMER}"
    )
    write_page(folder / "report.html", "stagewise: analysis", lead, sections)


def _boxes(splits: Any, titles: dict[str, str], unit: str) -> Figure:
    groups = list(splits.groupby("regime", sort=False))[::-1]
    figure, axes = panels(len(titles), 0.6 + 0.3 * len(groups), sharey=True)
    for panel, (column, title) in zip(axes, titles.items(), strict=True):
        panel.boxplot(
            [own[column].dropna() for _, own in groups],
            orientation="horizontal",
            patch_artist=True,
            boxprops={"facecolor": "#a8d3ec"},
            medianprops={"color": "black"},
        )
        panel.set_yticks(range(1, len(groups) + 1), [regime for regime, _ in groups])
        if len(observed := splits.loc[splits["regime"] == OBSERVED, column]):
            panel.axvline(observed.mean(), color="0.3", ls="--", lw=1)
        panel.set(title=title, xlabel=unit)
    return figure


def _stage_weights(policies: dict[str, FittedPolicy]) -> Figure | None:
    weights = {
        name: p.info["stage_weights"] for name, p in policies.items() if "stage_weights" in p.info
    }
    if not weights:
        return None
    figure, (panel,) = panels(1, 2.4)
    for name, style in styles(weights).items():
        panel.plot(range(1, len(weights[name]) + 1), weights[name], label=name, **style)
    panel.set(xlabel="stage", ylabel="weight", ylim=(0, None))
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    return add_legend(figure)


def _overlap(chances: Any, cohort: Cohort) -> Figure:
    figure, (panel,) = panels(1, 2.4)
    for arm, label in enumerate(cohort.labels):
        panel.hist(
            chances[cohort.actions == arm],
            np.linspace(0, 1, 26),
            alpha=0.55,
            label=f"given {label}",
        )
    panel.set(xlabel=f"probability of {cohort.labels[1]}", ylabel="decisions")
    return add_legend(figure)
