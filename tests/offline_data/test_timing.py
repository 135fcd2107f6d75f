"""When a table's columns were measured, and which of them are in doubt."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stagewise.core import StagewiseError
from stagewise.offline_data import read_cohort

NAMES = {"treatment": "a", "outcome": "y"}


def table(order, patients=400, **own):
    """Columns of noise in this order. Those that start with `a` are treatments."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            name: rng.integers(0, 2, patients) if name[0] == "a" else rng.normal(size=patients)
            for name in order.split()
        }
    )
    return frame.assign(**own)


def first_known(cohort):
    return {
        name: 1 + int((~np.isnan(own.values)).any(axis=0).argmax())
        for name, own in cohort.variables.items()
    }


@pytest.mark.parametrize(
    ("order", "expected", "doubtful"),
    [
        ("u a1 v a2 y", {"u": 1, "v": 2}, set()),
        ("a1 v a2 y", {"v": 2}, {"v"}),
        ("y u v a", {"u": 1, "v": 1}, {"u", "v"}),
        ("x1 a1 x2 a2 y", {"x": 1}, set()),
        ("x1 x2 a1 a2 y", {"x": 1}, {"x"}),
        ("a1 x1 a2 x2 y", {"x": 1}, {"x"}),
        ("x0 a1 x1 a2 x2 y", {"x0": 1, "x": 2}, set()),
        ("x0 x1 a1 x2 a2 y", {"x0": 1, "x": 1}, set()),
        ("x0 x1 a1 a2 y", {"x0": 1, "x": 2}, set()),
        ("x0 x1 x2 a1 a2 y", {"x0": 1, "x": 2}, {"x"}),
        ("x1 a0 x2 a1 y", {"x1": 1, "x2": 2}, set()),
        ("post_code a y", {}, {"post_code"}),
        ("u a post_score y", {"u": 1}, set()),
        ("u a1 month4 a2 y", {"u": 1, "month4": 2}, set()),
        ("o11 o12 a1 o21 o22 a2 y", {"o11": 1, "o12": 1, "o21": 2, "o22": 2}, set()),
        ("o11 o21 a1 a2 y", {"o11": 1, "o21": 2}, {"o21"}),
        ("u v a1 a2 y", {"u": 1, "v": 1}, set()),
        ("a u v y", {"u": 1, "v": 1}, {"u", "v"}),
        ("u a v y", {"u": 1, "v": 1}, {"v"}),
    ],
)
def test_place_and_numbering_tell_when_a_column_was_known(order, expected, doubtful):
    cohort = read_cohort(table(order), **NAMES)
    assert first_known(cohort) == expected and set(cohort.doubtful) == doubtful


def test_a_column_that_differs_between_randomised_arms_is_doubted():
    shifted = {"m": lambda frame: frame["m"] + frame["a"]}
    assert "m" not in read_cohort(table("u v w a m y", **shifted), **NAMES).variables
    before = read_cohort(table("u v w m a y", **shifted), **NAMES)
    assert "m" in before.variables and set(before.doubtful) == {"m"}
    confounded = {name: lambda frame, name=name: frame[name] + frame["a"] for name in "uvm"}
    assert not read_cohort(table("u v w m a y", **confounded), **NAMES).doubtful


def test_a_column_that_recodes_the_treatment_or_its_sequence_is_no_covariate():
    frame = table("u a y", a=np.arange(400) % 3).assign(active=lambda own: 1 * (own["a"] > 0))
    assert set(read_cohort(frame, **NAMES).variables) == {"u"}
    frame = table("u a1 a2 y").assign(path=lambda own: 1 + 2 * own["a1"] + own["a2"])
    assert set(read_cohort(frame, **NAMES).variables) == {"u"}


@settings(max_examples=12)
@given(st.text("b\"'\\#=[é.", min_size=1, max_size=5).map(lambda text: f"k{text}k"))
def test_the_written_layout_reads_the_table_as_it_was_read(tmp_path_factory, name):
    frame = table("u a1 v a2 post_score y", 40).rename(columns={"v": name})
    cohort = read_cohort(frame, **NAMES, minimize=True)
    (file := tmp_path_factory.mktemp("layout") / "layout.toml").write_bytes(
        cohort.layout_file.encode()
    )
    again = read_cohort(frame, layout=file)
    assert first_known(again) == first_known(cohort) == {"u": 1, name: 2}
    assert again.layout.minimize and set(again.doubtful) == set(cohort.doubtful)


def test_a_stated_timing_overrides_the_evidence_and_is_checked():
    frame = table("u a1 v a2 y")
    cohort = read_cohort(frame, **NAMES, known_from={"v": 1, "u": "never"})
    assert first_known(cohort) == {"v": 1} and not cohort.doubtful
    for wrong, cause in [({"w": 1}, "'w'"), ({"v": 3}, "up to 2"), ({"v": 0}, "from 1")]:
        with pytest.raises(StagewiseError, match=cause):
            read_cohort(frame, **NAMES, known_from=wrong)
