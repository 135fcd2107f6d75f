"""The page that compares a twin's patients with real ones."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from stagewise.core.pages.page import (
    GREY,
    Section,
    Styles,
    add_legend,
    panel_title,
    panels,
    plot_style,
    styles,
    write_page,
)
from stagewise.offline_data.dataset import Dataset
from stagewise.offline_data.fitting.resemblance import Resemblance, shares

_MOST_PANELS = 12


def write_comparison(path: Path, resemblance: Resemblance, info: dict[str, Any]) -> None:
    """Write the page, with its plots in the folder `NAME-plots` beside it."""
    logs = {
        "held out": resemblance.held,
        "simulated": resemblance.simulated,
        "fitted to": resemblance.fitted,
    }
    look: Styles = styles(logs) | {"fitted to": {"color": GREY, "marker": "", "ls": ":"}}
    plots, figures = path.with_name(f"{path.stem}-plots"), resemblance.figures
    summary = Section(
        "The twin is unlike the log" if resemblance.faults else "No clear difference was found",
        "An AUC of 0.5 means that boosted trees cannot tell simulated episodes from held-out ones, "
        "and 1 that they always can. With few held-out patients they find only gross differences.",
        points=resemblance.faults,
        warning=bool(resemblance.faults),
    )
    summary.add_table("The figures", pd.DataFrame([figures]), digits=2)
    sections = [summary, *(Section(title) for title in ("Treatments", "Covariates", "Returns"))]
    treated = pd.concat(_treated(name, data) for name, data in logs.items())
    margins = pd.concat(_margins(name, data) for name, data in logs.items())
    with plot_style():
        about = "The share of each treatment, among the patients who reached a stage."
        sections[1].add_plot(about, _by_stage(treated, "treatment", look), plots / "treatments")
        about = f"The means of up to {_MOST_PANELS} covariates, with bands of a standard deviation."
        sections[2].add_plot(about, _by_stage(margins, "covariate", look), plots / "covariates")
        about = "The distribution of the returns, and the patients who reach each stage."
        sections[3].add_plot(about, _returns(logs, look), plots / "returns")
    sections[1].add_table("All the shares", _side_by_side(treated, "treatment"), True, 2)
    sections[2].add_table("All the margins", _side_by_side(margins, "covariate"), True)
    returns = pd.DataFrame({name: pd.Series(log.outcome).describe() for name, log in logs.items()})
    sections[3].add_table("The returns", returns.T.astype({"count": int}).reset_index(names=""))
    lead = (
        f"The twin was fitted to {info['patients']:,} patients, and {len(resemblance.held):,} "
        f"were held out. Its effects are {info['effects']}: random treatment loses "
        f"{info['effect size']:.2f} standard deviations of the return. Resemblance does not show "
        "that treatment acts on real patients as it does in the twin."
    )
    write_page(path, "A twin and its log", lead, sections)


def _treated(patients: str, data: Dataset) -> pd.DataFrame:
    table = pd.DataFrame(shares(data).numpy(), range(1, data.horizon + 1), list(data.labels))
    table = table.reset_index(names="stage").melt("stage", var_name="treatment", value_name="mean")
    return table.dropna().assign(patients=patients)


def _margins(patients: str, data: Dataset) -> pd.DataFrame:
    stages = pd.Index(data.mask.nonzero()[:, 1].numpy() + 1, name="stage")
    names = pd.Index(data.covariate_names, name="covariate")
    cells = pd.DataFrame(data.covariates[data.mask].numpy(), stages, names).stack()
    table = cells.groupby(level=["covariate", "stage"], sort=False).agg(["mean", "std"])
    return table.reset_index().assign(patients=patients)


def _side_by_side(table: pd.DataFrame, kind: str) -> pd.DataFrame:
    wide = table.pivot_table(index=[kind, "stage"], columns="patients", sort=False, dropna=False)
    wide.columns = [f"{who}, {what}".removesuffix(", mean") for what, who in wide.columns]
    return wide.reset_index()


def _by_stage(table: pd.DataFrame, kind: str, look: Styles) -> Figure:
    groups = list(table.groupby(kind, sort=False))[:_MOST_PANELS]
    figure, axes = panels(len(groups), 2.2, sharex=True)
    for panel, (name, own) in zip(axes, groups, strict=True):
        for patients, one in own.groupby("patients", sort=False):
            panel.plot(one["stage"], one["mean"], ms=3, label=patients, **look[patients])
            if "std" in one and patients != "fitted to":
                band = (one["mean"] - one["std"], one["mean"] + one["std"])
                panel.fill_between(one["stage"], *band, color=look[patients]["color"], alpha=0.12)
        panel.set(title=panel_title(f"{kind} {name}" if name.isdigit() else name), xlabel="stage")
        panel.locator_params(axis="x", integer=True)
    return add_legend(figure)


def _returns(logs: dict[str, Dataset], look: Styles) -> Figure:
    figure, (returns, present) = panels(2, 2.8)
    for patients, data in logs.items():
        style = look[patients] | {"marker": ""}
        returns.ecdf(data.outcome.numpy(), label=patients, **style)
        present.plot(np.arange(1, data.horizon + 1), data.mask.double().mean(dim=0), **style)
    returns.set(xlabel="return", ylabel="share at or below it")
    present.set(xlabel="stage", ylabel="share who reach it", ylim=(0, 1.05))
    present.locator_params(axis="x", integer=True)
    return add_legend(figure)
