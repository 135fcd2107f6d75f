"""What only a training table has: its outcome, and how its patients were sampled."""

import dataclasses

import numpy as np

from stagewise.core.parsing.values import Floats
from stagewise.core.utilities.notes import Note, Topic
from stagewise.offline_data.tables import events, outcomes, suspicions
from stagewise.offline_data.tables.cohort import Cohort
from stagewise.offline_data.tables.columns import Columns
from stagewise.offline_data.tables.covariates import describe
from stagewise.offline_data.tables.design import Codes, Flags
from stagewise.offline_data.tables.layout import Layout
from stagewise.offline_data.tables.outcomes import Outcome
from stagewise.offline_data.tables.visits import Visits


def read_outcome(
    cohort: Cohort, visits: Visits, layout: Layout, columns: Columns, reached: Flags
) -> Outcome:
    """The kind of outcome that the layout names."""
    table, lengths = (visits, layout, columns), cohort.lengths
    if layout.per_stage:
        return outcomes.read_sum(*table, reached, cohort.actions, lengths)
    if layout.event and (not layout.outcome or columns.outcome == columns.event):
        return events.read_periods(*table, lengths)
    if layout.event or layout.censored:
        return events.read_times(*table, cohort.actions, lengths)
    outcome = outcomes.read_total(*table, lengths)
    suspicions.refuse_unstated_censoring(*table, outcome, cohort.actions[:, 0])
    return outcome


def with_outcome(
    cohort: Cohort, visits: Visits, layout: Layout, columns: Columns, outcome: Outcome
) -> Cohort:
    """The cohort up to the end of each patient's follow-up, with its clusters and weights."""
    roles = {"event": columns.event, "censoring flag": columns.censored}
    roles["competing event"] = columns.competing
    if outcome.is_timed:
        roles["start of the stage"] = columns.time
    if columns.outcome != columns.event:
        better = "smaller" if outcome.minimize else "larger"
        roles[f"outcome, {outcome.counted}{better} is better"] = columns.outcome
    for role, own in roles.items():
        unit = "period" if len(own) > len(columns.treatment) else "stage"
        describe(cohort.columns, own if any(own[1:]) else own[:1], role, unit)
    cohort.notes.extend(suspicions.other_statuses(visits, layout, columns, outcome))
    cohort.cautions.extend(suspicions.unstated_competing(visits, layout, columns, outcome))
    cohort.cautions.extend(suspicions.unstated_design(visits, layout, columns, cohort.actions))
    within = np.arange(cohort.actions.shape[1]) < outcome.lengths[:, None]
    return dataclasses.replace(
        cohort,
        layout=dataclasses.replace(cohort.layout, minimize=outcome.minimize, maximize=False),
        lengths=outcome.lengths,
        actions=np.where(within, cohort.actions, -1),
        outcome=outcome.values,
        direction=_direction(cohort, layout, outcome),
        measure=outcome.measure,
        rewards=outcome.rewards,
        censored=outcome.censored,
        durations=outcome.durations,
        clusters=_clusters(visits, layout.cluster) if layout.cluster else None,
        weights=_weights(visits, layout.weights) if layout.weights else None,
    )


def _direction(cohort: Cohort, layout: Layout, outcome: Outcome) -> str:
    said, doubted = suspicions.direction(layout, outcome)
    other = "leave out --minimize" if layout.minimize else "pass --minimize"
    other = "pass --maximize" if outcome.minimize and not layout.minimize else other
    if doubted:
        question = f"{said} Is that right? If not, {other}."
        confirm = " To confirm it, pass --maximize." * (not outcome.minimize)
        cohort.cautions.insert(0, question + confirm)
        return question
    if not (layout.minimize or layout.maximize):
        cohort.notes.append(f"{said} If it is worse, {other}.")
    return said


def _by_patient(visits: Visits, cells: Floats, column: str, what: str) -> Floats:
    values, varies = outcomes.one_value(cells)
    visits.reject(varies, [column], f"the {what} {{}} varies within a patient")
    absent = np.isnan(values)[:, None] & (visits.position >= 0)
    visits.reject(absent, [column] * cells.shape[1], f"the {what} {{}} is missing")
    return values


def _clusters(visits: Visits, name: str) -> Codes:
    column = visits.table.find(name)
    return _by_patient(visits, visits.labels([column])[0], column, "cluster").astype(int)


def _weights(visits: Visits, name: str) -> Floats:
    cells = visits.numbers([column := visits.table.find(name)])
    visits.reject(cells <= 0, [column], "the weight {} must be above 0")
    return _by_patient(visits, cells, column, "weight")


def select(cohort: Cohort, visits: Visits) -> Cohort:
    """Leave out the patients who cannot be used or were not asked for, and count them."""
    keep, horizon = np.ones(len(cohort), dtype=np.bool_), cohort.layout.horizon
    reasons = {Note("with no outcome", Topic.NO_OUTCOME): np.isnan(cohort.outcome)}
    if horizon:
        reasons[Note(f"without exactly {horizon} stages", Topic.LEFT_OUT)] = (
            cohort.lengths != horizon
        )
    for reason, excluded in reasons.items():
        if count := int((keep & excluded).sum()):
            some = ", ".join(cohort.ids[patient] for patient in np.flatnonzero(keep & excluded)[:5])
            some += ", ..." * (count > 5)
            said = f"Left out {count:,} of {len(cohort):,} patients {reason}: {some}."
            cohort.notes.append(Note(said, reason.topic))
        keep &= ~excluded
    if not keep.any():
        raise visits.table.error(f"no patient is left. {cohort.notes[-1]}")
    everyone = None
    if horizon and (cohort.lengths != horizon).any():
        cohort.cautions.append(
            f"Keeping only the patients with exactly {horizon} stages selects on what happened "
            "after treatment began, so the estimates may be biased."
        )
    asked = cohort.lengths == horizon if horizon else np.ones_like(keep)
    stages = int(cohort.lengths[asked].max())
    if (asked & ~keep).any():
        everyone = cohort.subset(asked, stages)
    return dataclasses.replace(cohort.subset(keep, stages), everyone=everyone)
