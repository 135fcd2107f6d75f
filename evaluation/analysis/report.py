"""The report of an analysis of a researcher's own table."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from stagewise.agents import FittedPolicy, JointPolicy, TreePolicy
from stagewise.core.pages.page import (
    Section,
    add_legend,
    panels,
    plot_style,
    styles,
    write_page,
    write_table,
)
from stagewise.core.utilities.files import write_csv, write_text
from stagewise.evaluation.analysis.comparison import OBSERVED
from stagewise.evaluation.analysis.recommendations import recommend_table
from stagewise.evaluation.analysis.result import Analysis
from stagewise.evaluation.analysis.tree import draw_rules
from stagewise.offline_data import Cohort

DISCLAIMER = (
    "This is a research tool. Its output is not medical advice and must not guide anyone's care."
)
_ABOUT_ACCOUNT = (
    "These figures come from the raw table by a plain calculation. Each patient's treatments and "
    "outcome were checked against it before any fit."
)
_ASSUMPTIONS = [
    "No unmeasured confounding: whatever influenced both a treatment and the outcome is among the "
    "covariates recorded before that treatment. The data cannot test this.",
    "Positivity: every kind of patient could have received each allowed treatment at every stage.",
    "Consistency: each treatment is one well-defined thing, and no patient's treatment affects "
    "another patient.",
    "The propensity model is right, for self-normalised IPW; it or the outcome model is, for the "
    "doubly robust value.",
    "Whether a value or an outcome is missing or censored depends only on what was observed.",
]


def write_analysis(analysis: Analysis, cohort: Cohort, folder: Path) -> None:
    """Write report.html, splits.csv, recommendations.csv, layout.toml, and three folders."""
    if cohort.layout_file:
        _write_layout(folder / "layout.toml", cohort.layout_file)
    write_csv(folder / "splits.csv", list(analysis.splits), analysis.splits.itertuples(index=False))
    write_table(analysis.summary, folder / "tables" / "summary")
    write_table(analysis.pairs, folder / "tables" / "pairs")
    fitted = {name: p for name, p in analysis.policies.items() if isinstance(p, FittedPolicy)}
    for name, policy in fitted.items():
        policy.save(folder / "policies" / (re.sub(r"[^\w-]", "_", name) + ".policy"))
    if frames := [recommend_table(p, cohort).assign(agent=name) for name, p in fitted.items()]:
        table = pd.concat(frames)
        write_csv(folder / "recommendations.csv", list(table), table.itertuples(index=False))

    layout, plots = cohort.layout, folder / "plots"
    direction = f"{cohort.measure} ({'smaller' if layout.minimize else 'larger'} is better)"
    verdict = Section("Conclusion", analysis.conclusion, points=analysis.cautions, warning=True)
    values = Section(
        "Estimated outcomes",
        f"A regime's value is {direction}. Each patient is judged by rules and models "
        "fitted to other patients: self-normalised IPW (snipw) and doubly robust (dr). Change is "
        "dr less that of the observed care, with a 95% interval for that regime alone.",
    )
    stages = Section(
        "What was learned", "By each agent from all patients. These have no error bars."
    )
    source = "estimated" if cohort.propensities is None else "given in the table"
    support = Section("Overlap", f"The propensities were {source}.")
    with plot_style():
        caption = "The dashed line is the observed care."
        values.add_plot(caption, _changes(analysis.summary, direction), plots / "values")
        if analysis.random_splits:
            titles = {"snipw": "self-normalised IPW", "dr": "doubly robust"}
            figure = _boxes(analysis.splits, titles, direction)
            values.add_plot("Over the paper's random splits.", figure, plots / "splits")
        for name, policy in fitted.items():
            if isinstance(policy, TreePolicy):
                stages.add_plot(f"The rule of {name}.", draw_rules(policy.rules()), plots / "tree")
                stages.listings.append(str(policy))
            if "reason" in policy.info:
                stages.points.append(f"{name}: {policy.info['reason']}")
        stages.add_plot("Each stage's learned weight.", _stage_weights(fitted), plots / "weights")
        caption = "Propensities by the treatment given. Mass near 0 or 1 means poor overlap."
        support.add_plot(caption, _overlap(analysis.propensities, cohort), plots / "overlap")
    shown = analysis.summary.drop(columns=["snipw_sd", "dr_sd", "unmatched_splits"])
    values.add_table("Every regime, on all patients", shown)
    caption = "The fixed regimes against each other. Clear allows for the number of pairs"
    values.add_table(caption, analysis.pairs, folded=len(analysis.pairs) > 10)
    for name, policy in fitted.items():
        if isinstance(policy, JointPolicy):
            drivers = [
                ", ".join(f"{k} ({v:.0%})" for k, v in top.items()) for top in policy.drivers()
            ]
            frame = pd.DataFrame({"stage": range(1, len(drivers) + 1), "covariates": drivers})
            stages.add_table(f"What drives each stage's effect, according to {name}", frame)
    reading = Section("How the table was read", points=cohort.notes)
    reading.text = "layout.toml, beside this page, has it all. Edit it, and pass it as --layout."
    reading.add_table(
        "Columns", pd.DataFrame(cohort.columns.items(), columns=["column", "read as"])
    )
    assumptions = Section(
        "Causal assumptions", "The estimates are causal only if:", points=_ASSUMPTIONS
    )
    account = Section("From the table to the analysis", _ABOUT_ACCOUNT)
    if cohort.account:
        steps = pd.DataFrame(cohort.account.steps(cohort.measure), columns=["step", "count"])
        account.add_table("The table's patients", steps)
    sections = [verdict, values, stages, support, assumptions, reading]
    sections = [part for part in sections if part is not stages or stages.images]
    if account.tables:
        sections.insert(0, account)
    length = f"up to {most} stages" if (most := cohort.lengths.max()) > 1 else "one stage"
    lead = f"{len(cohort):,} patients, {length}. {DISCLAIMER}"
    write_page(folder / "report.html", "stagewise: analysis", lead, sections)


def _changes(summary: Any, unit: str) -> Figure:
    rows = summary[summary["regime"] != OBSERVED].iloc[::-1]
    figure, (panel,) = panels(1, 0.5 + 0.25 * len(rows))
    panel.hlines(range(len(rows)), rows["change_low"], rows["change_high"], color="#0072b2", lw=2)
    panel.plot(rows["change"], range(len(rows)), "o", color="#0072b2")
    panel.axvline(0, color="0.3", ls="--", lw=1)
    panel.set_yticks(range(len(rows)), rows["regime"])
    panel.set(xlabel=f"change in {unit}")
    return figure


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
    decided = True if cohort.allowed is None else cohort.allowed.sum(axis=2) > 1
    for arm, label in enumerate(cohort.labels):
        if not (rows := (cohort.actions == arm) & decided).any():
            continue
        panel.hist(
            chances[rows],
            np.linspace(0, 1, 26),
            alpha=0.55,
            label=f"given {label}",
        )
    which = cohort.labels[1] if len(cohort.labels) == 2 else "the treatment given"
    panel.set(xlabel=f"probability of {which}", ylabel="decisions")
    return add_legend(figure)


def _write_layout(path: Path, text: str) -> None:
    """A layout there that no analysis wrote is the user's own, and is kept under another name."""
    if path.exists() and text.partition("\n")[0].encode() not in path.read_bytes():
        path.replace(path.with_suffix(".own.toml"))
    write_text(path, text)
