"""The four questions of a diagnosis, each answered in a sentence that follows from its figures."""

import itertools
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from stagewise.core.policy import Policy
from stagewise.evaluation.diagnosis.losses import Flags, Losses, Mean
from stagewise.evaluation.rollouts.outcome import Evaluation

Kind = Literal["stage", "subgroup", "coverage", "critic"]
_TOLERATED = 0.05  # of the way from the floor to the oracle, by which a critic may be off
_MOST_SPANS = 6  # of stages that a sentence lists
_UNAVOIDABLE = {
    "hidden": "is down to the hidden state, since the problem's filter would have lost it too",
    "levels": "is down to the levels of the doses, since the best level would have lost it too",
}


@dataclass(frozen=True)
class Finding:
    """Something that stands out in a policy's decisions.

    Attributes:
        kind: what it is about: some `stage`s, a `subgroup` of patients, the log's `coverage`, or
            the `critic`.
        text: it, in a sentence.
        rows: booleans that pick the rows of `Diagnosis.decisions` which it is about.
    """

    kind: Kind
    text: str
    rows: Any = field(repr=False, compare=False)


Answer = Finding | str  # a text says why there is no finding


def overall(scored: Evaluation, shortfall: Mean, losses: Losses, cause: str) -> list[str]:
    """How much is lost. `cause` is why some of it may be unavoidable."""
    score = scored.score if scored.floor_score is None else scored.floor_score
    value = Mean(scored.value, scored.stderr)
    said = [
        f"The policy's return is {value} and the oracle's {scored.oracle_value:z.3g}"
        + (f", which is a score of {score:z.0f}." if np.isfinite(score) else ".")
    ]
    if scored.within_limit is False:
        said.append(f"Its cost of {scored.cost:.3g} is over the limit of {scored.limit:.3g}.")
    if (-shortfall).is_above():
        return [*said, f"Its decisions gain {-shortfall} on the oracle's for each patient."]
    if not shortfall.is_above():
        return [*said, "Its decisions lose nothing that is clear against the oracle's."]
    said.append(f"Its decisions lose {shortfall} for each patient.")
    if cause and losses.mean.is_above():
        unavoidable = shortfall.value - losses.mean.value
        said.append(
            f"Of that, {unavoidable:z.3g} {_UNAVOIDABLE[cause]}. The rest, {losses.mean}, is the "
            "loss that is looked at here."
        )
    elif cause:
        said.append(f"As far as these patients tell, all of that {_UNAVOIDABLE[cause]}.")
    return said


def on_stages(decisions: Any, losses: Losses) -> Answer:
    """At which stages is the return lost?"""
    if not (stages := losses.worst_stages()):
        return "No stage stands out."
    rows = decisions["stage"].isin(stages).to_numpy()
    return Finding("stage", f"At {stage_words(stages)}, {_shares(losses, rows)}.", rows)


def on_patients(losses: Losses, covariates: tuple[str, ...]) -> Answer:
    """On which patients?"""
    if not (conditions := losses.worst_subgroup(covariates)):
        return "No subgroup of patients stands out."
    rows, named = losses.rows_of(conditions), " and ".join(map(str, conditions))
    return Finding("subgroup", f"Where {named}, {_shares(losses, rows)}.", rows)


def on_coverage(decisions: Any, losses: Losses, least: float) -> Answer:
    """Did the log cover those choices? `least` is the chance from which it did."""
    if "covered" not in decisions:
        return "Neither the log nor its behaviour was given, so its coverage is not known."
    covered = decisions["covered"].to_numpy()
    rare = decisions["coverage"].to_numpy() < least
    parts = {
        "the policy makes a choice that the log rarely or never made": rare,
        "the patient is unlike any in the log": ~covered & ~rare,
        "the log rarely or never made the best choice": decisions["best_coverage"].to_numpy()
        < least,
    }
    for where, rows in parts.items():
        if losses.stands_out(rows):
            return Finding("coverage", f"Where {where}, {_shares(losses, rows)}.", rows)
    return f"The log covers {covered.mean():.0%} of the choices, and the others do not stand out."


def errors_of(decisions: Any, rows: Any) -> Mean | None:
    """How much more the critic expects at some decisions than the policy gets, if it says."""
    if "predicted_value" not in decisions:
        return None
    errors = (decisions["predicted_value"] - decisions["true_value"])[rows]
    errors = errors[np.isfinite(errors)]
    return Mean.of(errors.groupby(decisions["patient"]).mean()) if len(errors) else None


def on_critic(decisions: Any, scored: Evaluation, policy: Policy) -> Answer:
    """Was the critic too hopeful? One of a total cannot know the past, so only its start counts."""
    floor = scored.random_value if scored.floor_value is None else scored.floor_value
    tolerated, first = _TOLERATED * abs(scored.oracle_value - floor), decisions["stage"] == 1
    parts = {"At the first stage": first}
    if policy.q_feedback == "stage":
        parts["After the first stage"] = ~first
    discounted = f" Both have a discount of {policy.q_gamma:.3g}." if policy.q_gamma < 1 else ""
    verdicts = []
    for when, rows in parts.items():
        if (error := errors_of(decisions, rows)) is None:
            continue
        valued = rows & np.isfinite(decisions["predicted_value"])
        true = decisions[valued].groupby("patient")["true_value"].mean().mean()
        said = f"{when} it expects {true + error.value:z.3g}, and the policy gets {true:z.3g}."
        said += discounted
        if abs(error.value) > tolerated and (error.is_above() or (-error).is_above()):
            mood = "hopeful" if error.value > 0 else "gloomy"
            return Finding("critic", f"The critic is too {mood}. {said}", valued.to_numpy())
        verdicts.append(f"The critic is not clearly off. {said}")
    return verdicts[0] if verdicts else "The policy has no critic."


def _shares(losses: Losses, rows: Flags) -> str:
    return (
        f"{_percent(rows.mean())} of the decisions make {_percent(losses.share(rows))} of the loss"
    )


def _percent(share: float) -> str:
    return f"{share:.1%}" if 0 < share < 0.01 else f"{share:.0%}"


def stage_words(stages: list[int]) -> str:
    """Some stages, as a phrase."""
    runs = itertools.groupby(enumerate(stages), key=lambda pair: pair[1] - pair[0])
    spans = []
    for _, run in runs:
        own = [str(stage) for _, stage in run]
        spans += [f"{own[0]} to {own[-1]}"] if len(own) > 2 else own
    if len(spans) > _MOST_SPANS:
        return f"{len(stages)} of the stages from {stages[0]} to {stages[-1]}"
    listed = " and ".join(filter(None, [", ".join(spans[:-1]), spans[-1]]))
    return f"stage{'s' if len(stages) > 1 else ''} {listed}"
