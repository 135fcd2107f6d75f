"""One simulated trial, written in many layouts. Each gives the truth, or a remedy that does."""

import itertools
import re
import shlex

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stagewise.core import StagewiseError
from stagewise.evaluation import analyze
from stagewise.offline_data import read_cohort

pytestmark = pytest.mark.usefixtures("small_models")
PATIENTS, TRUTH = 400, 2.5  # always 1 less always 0


def trial(seed):
    """Each treatment raises the next measurement, which is all that the next outcome depends on."""
    rng = np.random.default_rng(seed)
    given, levels = rng.integers(0, 2, (2, PATIENTS)), [rng.normal(size=PATIENTS)]
    for own in given:
        levels.append(0.5 * levels[-1] + own + rng.normal(size=PATIENTS))
    return list(given), levels, [x + 0.5 * rng.normal(size=PATIENTS) for x in levels[1:]]


def numbered(stem, start, columns):
    return [{f"{stem}{start + k}": column} for k, column in enumerate(columns)]


def wide(seed, first, x_from, y_from, last_level, order):
    """With no `x_from`, there is no baseline, and levels are numbered as the treatments are."""
    given, levels, paid = trial(seed)
    a1, a2 = numbered("A", first, given)
    if x_from is None:
        x0, x1, x2 = {}, *numbered("x", first, levels[1:])
    else:
        x0, x1, x2 = numbered("x", x_from, levels)
        x2 = x2 if last_level else {}
    y1, y2 = ({}, {"y": sum(paid)}) if y_from is None else numbered("y", y_from, paid)
    parts = {
        "in time": [x0, a1, x1, y1, a2, x2, y2],
        "outcomes late": [x0, a1, x1, a2, x2, y1, y2],
        "levels late": [x0, a1, y1, a2, x1, x2, y2],
        "both late": [x0, a1, a2, x1, y1, x2, y2],
        "levels first": [x0, x1, x2, a1, a2, y1, y2],
        "treatments first": [a1, a2, x0, x1, x2, y1, y2],
        "outcomes first": [y1, y2, x0, x1, x2, a1, a2],
    }[order]
    frame = pd.DataFrame({name: column for part in parts for name, column in part.items()})
    return frame, {"per_stage": y_from is not None}


def long(seed, first, level_row, outcome_row, order):
    """A level or outcome is on the row of the treatment that it follows, or on the next row."""
    given, levels, paid = trial(seed)
    rows = {
        "A": dict(enumerate(given, 1)),
        "x": {
            "own": dict(enumerate(levels[1:], 1)),
            "own, after a baseline row": dict(enumerate(levels)),
            "next": dict(enumerate(levels, 1)),
        }[level_row],
        "y": {
            "total": dict.fromkeys((1, 2), sum(paid)),
            "own": dict(enumerate(paid, 1)),
            "next": dict(enumerate(paid, 2)),
        }[outcome_row],
    }
    visits = sorted({visit for own in rows.values() for visit in own})
    frames = [
        pd.DataFrame(
            {"id": range(PATIENTS), "visit": first + place}
            | {name: rows[name].get(visit, np.nan) for name in order}
        )
        for place, visit in enumerate(visits)
    ]
    return pd.concat(frames), {"id": "id", "stage": "visit", "per_stage": outcome_row != "total"}


ORDERS = ["in time", "outcomes late", "levels late", "both late"]
ORDERS += ["levels first", "treatments first", "outcomes first"]
WIDE = itertools.product((0, 1), (0, 1, None), (0, 1, None), (True, False), ORDERS)
LONG = itertools.product(
    (0, 1), ("own", "own, after a baseline row", "next"), ("total", "own", "next"), ("xAy", "Axy")
)
# A table that stands a level before the treatment of its own row, and has nothing to show that it
# came later, is the same as one of a confounded log.
LAYOUTS = [(wide, *own) for own in WIDE]
LAYOUTS += [(long, *own) for own in LONG if (own[1], own[3]) != ("own", "xAy")]


def as_option(flag):
    name, value = shlex.split(flag)
    if name == "--known-from":
        value = dict(entry.split("=") for entry in value.split(","))
    return {name[2:].replace("-", "_"): value}


def is_near_the_truth(found):
    """With a row that has no treatment, always 1 is called 1 then 1."""
    pairs = found.pairs.replace({"1 then 1": "always 1", "0 then 0": "always 0"})
    pairs = pairs.query("regime == 'always 1' and against == 'always 0'")
    error = (pairs["difference_high"] - pairs["difference_low"]) / 4
    return ((pairs["difference"] - TRUTH).abs() < 3.5 * error).any()


def outcome_of(frame, options):
    """Whether it ends right or wrong with no remedy, or else what the remedies lead to."""
    try:
        found = analyze(read_cohort(frame, **options), ["q-learning"])
    except StagewiseError as error:
        remedies = re.findall(r"--outcome \S+,\S+", str(error))
    else:
        remedies = [flag for question in found.unsettled for flag in question.flags]
        if not remedies:
            return "right" if is_near_the_truth(found) else "wrong"
        assert found.best is None
    settled = (outcome_of(frame, options | as_option(flag)) for flag in remedies[::-1])
    return "right after a remedy" if "right" in settled else "no remedy"


def written(layout, seed):
    frame, options = layout[0](seed, *layout[1:])
    return frame, {"treatment": "A", "outcome": "y"} | options


@settings(max_examples=10)
@given(st.sampled_from(LAYOUTS), st.integers(0, 99))
def test_every_layout_gives_the_true_effect_or_a_remedy_that_does(layout, seed):
    assert outcome_of(*written(layout, seed)).startswith("right")
