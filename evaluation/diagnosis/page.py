"""The page of one diagnosis, or of two side by side."""

from pathlib import Path
from typing import Any

import pandas as pd

from stagewise.core.pages.page import Section, plot_style, styles, write_page
from stagewise.core.utilities.files import atomic_path
from stagewise.evaluation.diagnosis import pictures
from stagewise.evaluation.diagnosis.answers import Finding
from stagewise.evaluation.diagnosis.coverage import NEAR
from stagewise.evaluation.diagnosis.losses import Losses

_COVARIATES = 3  # that are drawn
_QUESTIONS = {
    "stage": "At which stages is the return lost?",
    "subgroup": "On which patients?",
    "coverage": "Did the log cover those choices?",
    "critic": "Was the critic too hopeful?",
}


def write(folder: Path, diagnoses: dict[str, Any], comparison: str) -> Path:
    """`diagnoses` are by name. The first is the page's own, and the rows of all are saved."""
    first, look = next(iter(diagnoses.values())), styles(diagnoses)
    frames, layout = {name: one.decisions for name, one in diagnoses.items()}, first._layout

    def said(name: str, text: str) -> str:
        return f"{name}: {text}" if comparison else text

    opening = Section("In short", comparison)
    if comparison:
        opening.points = [said(name, " ".join(one.summary)) for name, one in diagnoses.items()]
    else:
        opening.points = first.summary
    sections = {kind: Section(question) for kind, question in _QUESTIONS.items()}
    for name, one in diagnoses.items():
        for kind, answer in one._answers.items():
            text = answer.text if isinstance(answer, Finding) else answer
            sections[kind].points.append(said(name, text))
    sections["episodes"] = Section(
        "The worst episodes",
        "The oracle treats the same patients with the same luck, so whatever differs is down to "
        "the treatments.",
    )
    conditions = Losses(first.decisions).conditions(layout.covariates)
    excess = {one.covariate: one.excess for one in conditions}  # from the most to the least
    near = "" if layout.labels else f" A dose counts as the same within {NEAR:.0%} of its range."
    with plot_style():
        plots = {
            "stage": (
                "The regrets of each stage, as a mean over all patients.",
                pictures.by_stage(frames, look),
            ),
            "subgroup": (
                "The covariates that tell most about the loss, beyond what the stage tells.",
                pictures.by_covariate(frames, list(excess)[:_COVARIATES], look),
            ),
            "coverage": (
                f"By the chance that the log's policy would have made the same choice.{near}",
                pictures.by_coverage(frames, first._least_covered, look),
            ),
            "critic": (
                "The critic's value of each treatment given, and what the policy really gets from "
                "there on. Above the diagonal it is too hopeful. A point's true value is an "
                "estimate from a few episodes.",
                pictures.critics(frames, look),
            ),
            "episodes": (
                "The treatments, a covariate that tells of the loss, and the rewards.",
                pictures.worst_episodes(frames, first.oracle_decisions, layout, excess, look),
            ),
        }
        for kind, (caption, figure) in plots.items():
            sections[kind].add_plot(caption, figure, stem := folder / "plots" / f"diagnosis-{kind}")
            for suffix in (".png", ".pdf") if figure is None else ():  # an earlier diagnosis's
                stem.with_suffix(suffix).unlink(missing_ok=True)
    with atomic_path(folder / "decisions.parquet") as scratch:
        _rows(frames).to_parquet(scratch, index=False)
    title, page = f"Diagnosis: {' and '.join(diagnoses)}", folder / "diagnosis.html"
    write_page(page, title, _lead(first), [opening, *sections.values()])
    return page


def _rows(frames: dict[str, pd.DataFrame]) -> pd.DataFrame:
    if len(frames) == 1:
        return next(iter(frames.values()))
    return pd.concat(frames, names=["policy"]).reset_index("policy")


def _lead(diagnosis: Any) -> str:
    how = "The regrets are exact, from Q*."
    if diagnosis.rollouts:
        how = f"Each regret is from {diagnosis.rollouts} pairs of rollouts on shared noise."
    return (
        f"These are {len(diagnosis.decisions):,} decisions for {diagnosis.evaluation.patients:,} "
        "new patients in the true simulator. A decision's regret is what it loses if the oracle "
        f"takes over afterwards. {how} A figure after ± is a standard error."
    )
