"""A table's treatments: their labels, and the stages at which no decision was made."""

import re
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from stagewise.core.parsing.raw import fold
from stagewise.offline_data.tables import design
from stagewise.offline_data.tables.cohort import Variable
from stagewise.offline_data.tables.design import NO_DECISION, Codes, Flags
from stagewise.offline_data.tables.layout import Layout
from stagewise.offline_data.tables.visits import Visits

CONTROLS = ("no", "n", "false", "f", "none", "control", "placebo", "untreated", "off", "-")
_MOST_ARMS, _MOST_LISTED = 30, 6
_RARE, _RARE_SHARE = 5, 0.02  # a third label that is rarer than both is likelier a slip than an arm
_BLANK_SHARE = 0.1  # of a later stage's treatments; fewer blanks than this look like lost records
_NOT_DUE = "the treatment {} is missing; if none was due, pass --blank-is-no-decision"
_UNTREATED = (
    "the treatment {} is missing, and %s patients have none at any stage. If they were never "
    "treated or randomised, leave them out with --drop-untreated. If a blank stands for an arm, "
    "write its label there"
)


class Treatments(NamedTuple):
    """Arrays are `[n, T]`."""

    actions: Codes  # -1 in padding, and where the decision is still open
    labels: list[str]
    allowed: Flags | None
    stages: list[design.Stage]


def read_labels(
    visits: Visits, columns: list[str | None], layout: Layout, known: list[str] | None
) -> tuple[Codes, list[str]]:
    """Treatment indices, -1 where blank, and the labels: by first stage, then controls first."""
    cells, names = visits.labels(columns)
    codes = np.nan_to_num(cells, nan=-1).astype(int)
    if (labels := known or layout.arms) is None:
        counts = np.bincount(codes[codes >= 0], minlength=len(names))
        common = counts >= min(_RARE, max(2, _RARE_SHARE * counts.sum()))
        common[np.argsort(-counts, kind="stable")[:2]] = True
        first = {
            name: (codes == code).any(axis=0).argmax()
            for code, name in enumerate(names[: _MOST_ARMS + 1])
        }
        if len(names) > _MOST_ARMS:
            raise visits.table.error(
                f"the treatment {columns[0]!r} has {len(names)} different values. Group them into "
                f"at most {_MOST_ARMS} arms."
            )
        labels = sorted(
            np.compress(common, names).tolist(),
            key=lambda name: (first[name] * (common.sum() > 2), _arm_order(name)),
        )
    if len(labels) < 2:
        raise visits.table.error(
            f"the treatment {columns[0]!r} needs two labels, but has {labels}."
        )
    arms = {_arm_order(label): arm for arm, label in enumerate(labels)}
    for code, name in enumerate(names):
        if _arm_order(name) not in arms:
            kind = "a third" if len(labels) == 2 else "another"
            remedy = "" if known or layout.arms else "; if it is no slip, list all the arms"
            visits.reject(
                codes == code,
                columns,
                f"column {{}} has {kind} treatment {name!r} beside {labels}{remedy}",
            )
    return np.array([*(arms[_arm_order(name)] for name in names), -1])[codes], list(labels)


def complete(
    visits: Visits,
    columns: list[str | None],
    layout: Layout,
    found: tuple[Codes, list[str]],
    reached: Flags,
    variables: dict[str, Variable],
    cautions: list[str],
) -> Treatments:
    """Give blank treatments and missed visits their meaning, and find the design's masks."""
    (actions, labels), notes = found, visits.table.notes
    within = np.logical_or.accumulate(reached[:, ::-1], axis=1)[:, ::-1]
    blank, missed = reached & (actions < 0), within & ~reached
    untreated = np.asarray((actions < 0).all(axis=1))
    none = len(labels) if (blank | missed).any() else None
    labels = labels if none is None else [*labels, NO_DECISION]
    actions = np.where(blank, len(labels) - 1, actions)
    stages = design.learn(actions, variables, len(labels), none)
    for t in np.flatnonzero(blank.any(axis=0)).tolist():
        explained = design.explains(stages[t], len(labels) - 1)
        for_nobody = not (reached & ~blank)[:, t].any()
        many = blank[:, t].sum() >= max(_RARE, _BLANK_SHARE * reached[:, t].sum())
        mostly_untreated = untreated[blank[:, t]].mean() > 0.5
        plausible = for_nobody or (explained and not mostly_untreated) or (t > 0 and many)
        if not (plausible or layout.blank_is_no_decision):
            message = _UNTREATED % f"{untreated.sum():,}" if mostly_untreated else _NOT_DUE
            visits.reject(blank & (np.arange(blank.shape[1]) == t), columns, message)
        said = (
            f"At stage {t + 1}, a blank was read as no decision for {blank[:, t].sum():,} patients"
        )
        if explained:
            notes.append(f"{said}, whom {stages[t]['by'] or 'the previous treatment'} tells apart.")
        elif layout.blank_is_no_decision or for_nobody:
            notes.append(f"{said}.")
        else:
            cautions.append(
                f"{said}, but no column tells who they are. If those treatments were given and "
                f"not recorded, the estimates are biased."
            )
    if missed.any():
        late = missed[:, 0].sum()
        notes.append(
            f"{late:,} patients entered late and {missed.any(axis=1).sum() - late:,} "
            "others skipped a visit. No decision counts as made at a visit that did not happen."
        )
    masks = masks_of(stages, actions, labels, variables, missed)
    depending = defaultdict(list)
    for t, stage in enumerate(stages):
        if stage["strata"] and not blank[:, t].any():
            depending[stage["by"] or "the previous treatment"].append(str(t + 1))
    for cause, own in depending.items():
        where = f"stage{'s' if own[1:] else ''} {', '.join(own)}"
        if len(own) > _MOST_LISTED:
            where = f"{len(own)} stages"
        notes.append(
            f"At {where}, the treatments on offer were taken to depend on {cause}, because some "
            "never occur otherwise."
        )
    actions = np.where(missed, len(labels) - 1, actions)
    return Treatments(actions, labels, masks_within(masks, within), stages)


def masks_of(
    stages: list[design.Stage],
    actions: Codes,
    labels: list[str],
    variables: dict[str, Variable],
    missed: Flags,
) -> Flags:
    """`[n, T, arms]`. What was given is always allowed, and no decision leaves no choice."""
    masks = design.allowed(stages, actions, variables, len(labels))
    masks |= actions[..., None] == np.arange(len(labels))
    if labels[-1] == NO_DECISION:
        idle = missed | (actions == len(labels) - 1) | ~masks[:, :, :-1].any(axis=2)
        masks[:, :, :-1] &= ~idle[..., None]
        masks[:, :, -1] = idle
    return masks


def masks_within(masks: Flags, within: Flags) -> Any:
    """None if nothing is forbidden outside the padding."""
    masks = masks | ~within[..., None]
    return None if masks.all() else masks


def _arm_order(label: str) -> tuple[int, float, str]:
    """Numbers by size; otherwise what sounds like a control first, then by the alphabet."""
    if re.fullmatch(r"[-+\u2212]?\d+(\.\d+)?", label):
        return 0, float(label.replace("\u2212", "-")), ""
    return 1, fold(label) not in CONTROLS, fold(label)
