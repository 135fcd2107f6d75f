"""Checking what is about to be analysed against a plain calculation from the raw table."""

import shlex
from typing import Any

import numpy as np

from stagewise.core.parsing.raw import RawTable, fold
from stagewise.core.parsing.values import Parser
from stagewise.offline_data.tables import plain
from stagewise.offline_data.tables.account import Account
from stagewise.offline_data.tables.cohort import Cohort
from stagewise.offline_data.tables.columns import Columns, split_flag
from stagewise.offline_data.tables.design import NO_DECISION, Codes
from stagewise.offline_data.tables.layout import Layout
from stagewise.offline_data.tables.outcomes import Outcome


def reconcile(
    parser: Parser, layout: Layout, columns: Columns, cohort: Cohort, outcome: Outcome
) -> plain.Tally:
    """Stop unless each patient has the table's treatments, event, outcome and loss.

    `cohort` still has every patient and treatment, and `layout` has its `until` and `visits`.
    """
    table, covariates = parser.table, [c for own in columns.covariates.values() for c in own]
    found = plain.tally(parser, layout, covariates)
    _refuse_lost_columns(table, layout, found, columns)
    patients = found.patients.reindex(cohort.ids)

    def check(what: str, ours: Any, theirs: Any) -> None:
        ours, theirs = np.asarray(ours, float), np.asarray(theirs, float)
        if len(wrong := np.flatnonzero(~np.isclose(ours, theirs, equal_nan=True))):
            first = wrong[0]
            raise table.error(
                f"{what} was read as {ours[first]:g}, but the table has {theirs[first]:g} (id "
                f"{cohort.ids[first]!r}, and {len(wrong) - 1:,} more). Name each stage's columns "
                "in a layout file."
            )

    check("the number of patients", [len(cohort)], [len(found.patients)])
    check("the number of treatments", _decisions(cohort), patients["treatments"])
    _refuse_going_on(table, layout, patients["lost in"] < outcome.lengths)
    seen = ~np.isnan(outcome.values)
    lost = np.zeros_like(seen) if outcome.censored is None else outcome.censored
    check("being lost (1) or not (0)", lost & seen, patients["lost"] & seen)
    if "outcome" in patients:
        gaps = ~seen & layout.per_stage  # such a patient counts as having no outcome
        check("the outcome", outcome.values, patients["outcome"].mask(gaps))
        return found
    undated = patients["event"] & patients["time"].isna()
    if undated.any() and not layout.drop_undated:
        raise table.error(
            f"{undated.sum():,} patients had the event but have no {layout.outcome}, such as id "
            f"{undated.idxmax()!r}. Fill in their times. To leave them out, which makes the event "
            "look rarer than it is, pass --drop-undated."
        )
    assert outcome.happened is not None and outcome.durations is not None
    counted = patients["event"] & (patients["time"] <= patients["until"])
    check("the number of events", outcome.happened, counted)
    followed = outcome.durations.sum(axis=1)
    followed = followed if outcome.is_timed else np.floor(followed)  # a last period may be unseen
    in_table = patients["time"].clip(upper=patients["until"])
    check("the follow-up", np.where(seen, followed, np.nan), in_table)
    return found


def _refuse_going_on(table: RawTable, layout: Layout, goes_on: Any) -> None:
    if goes_on.any():
        name = split_flag(table, layout.censored or "")[0]
        raise table.error(
            f"the records of {goes_on.sum():,} patients go on after {name} says that they were "
            f"lost, such as id {goes_on.idxmax()!r}. If it flags who is still observed, name the "
            f"value that means lost, as in --censored {name}=0 (censored=). Otherwise leave their "
            "later stages blank."
        )


def _refuse_lost_columns(
    table: RawTable, layout: Layout, found: plain.Tally, columns: Columns
) -> None:
    for option, named in found.columns.items():
        if lost := [name for name in named if name not in getattr(columns, option)]:
            values = getattr(layout, option).partition("=")[1:]
            listed = shlex.quote(",".join(named) + "".join(values))
            raise table.error(
                f"{', '.join(lost)} would be left out, though numbered like the other columns of "
                f"--{option}. List those that count in order of time, one for each stage and then "
                f"any later ones: --{option} {listed} has them all."
            )


def _decisions(cohort: Cohort) -> Codes:
    decided = cohort.actions >= 0
    if cohort.labels[-1] == NO_DECISION:
        decided &= cohort.actions < len(cohort.labels) - 1
    return decided.sum(axis=1)


def account_of(
    cohort: Cohort,
    found: plain.Tally,
    is_mean_time: bool,
    rows: int,
    left_out: dict[str, int],
    patients_left_out: int,
) -> Account:
    """For the patients who were selected from a table of so many `rows`."""
    everyone = cohort.everyone or cohort
    patients = found.patients.loc[cohort.ids]
    given = found.given.loc[found.given["id"].isin(cohort.ids), "value"].value_counts()
    labels = {fold(label): label for label in cohort.labels}
    given = given.groupby(lambda label: labels.get(fold(label), label)).sum()
    events, late_events = None, 0
    if "event" in patients:
        risk, mean_time = plain.kaplan_meier(patients)
        figure, method = mean_time if is_mean_time else risk, "Kaplan-Meier"
        events = int(patients["event"].sum())
        late_events = int((patients["event"] & (patients["time"] > patients["until"])).sum())
    else:
        figure, method = plain.mean_outcome(patients), "plain mean"
    return Account(
        rows=rows,
        patients=len(everyone) + patients_left_out,
        left_out=left_out,
        without_outcome=len(everyone) - len(cohort),
        analysed=len(cohort),
        treatments={label: int(count) for label, count in given.items()},
        late_treatments=int(given.sum() - _decisions(cohort).sum()),
        events=events,
        late_events=late_events,
        censored=int(patients["lost"].sum()),
        figure=figure,
        method=method if cohort.weights is None else f"{method}, with the sampling weights",
    )
