import json

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import torch
from helpers import always, simulator
from hypothesis import given
from hypothesis import strategies as st

from stagewise.core import FormatError, StagewiseError
from stagewise.offline_data import Dataset, EpsilonGreedy, Softmax, collect

GOOD = {"covariates": np.zeros((2, 2, 1)), "actions": [[0, 1], [1, 0]], "outcome": [1.0, 2.0]}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"covariates": np.full((2, 2, 1), np.nan)}, r"covariates\[0, 0, 0\] is nan"),
        ({"covariates": np.zeros((2, 2))}, "patients, stages, covariates"),
        ({"covariates": [["a"]]}, "array of numbers"),
        ({"outcome": [1, np.inf]}, r"outcome\[1\] is inf"),
        ({"outcome": [1, 2, 3]}, r"outcome has shape \[3\]"),
        ({"actions": [[-1, 1], [1, 1]]}, "indices from 0 to 1"),
        ({"actions": [[0.5, 1], [1, 1]]}, "indices from 0 to 1"),
        ({"propensities": [[0.5, 0], [1, 1]]}, r"propensities\[0, 1\] is 0"),
        ({"rewards": [[1, 1], [1, 1]]}, "sum of the patient's rewards"),
        ({"lengths": [0, 2]}, "from 1 to 2"),
        ({"labels": ["only"]}, "arms"),
    ],
)
def test_bad_arrays_are_named(changes, message):
    with pytest.raises(StagewiseError, match=message):
        Dataset(**GOOD | changes)


def test_padding_may_hold_anything_and_inputs_are_not_touched():
    x = torch.tensor([[[1.0], [torch.nan]], [[2.0], [3.0]]])
    data = Dataset(
        x, [[1, -9], [0, 1]], [1, 2], lengths=[1, 2], propensities=[[0.5, 0], [0.5, 0.5]]
    )
    assert data.covariates[0, 1] == 0 and x[0, 1].isnan() and len(data.to_pandas()) == 3


@given(st.integers(1, 6), st.integers(1, 4), st.integers(2, 4), st.booleans(), st.integers(0, 99))
def test_saving_loses_nothing(tmp_path_factory, patients, horizon, arms, extras, seed):
    rng, path = np.random.default_rng(seed), tmp_path_factory.mktemp("log") / "log.parquet"
    data = Dataset(
        rng.normal(size=(patients, horizon, 2)).astype(np.float32 if extras else np.float64),
        rng.integers(arms, size=(patients, horizon)),
        rng.normal(size=patients),
        lengths=rng.integers(1, horizon + 1, patients),
        labels=list("abcd")[:arms],
        covariate_names=["stage", "é"],
        propensities=rng.uniform(0.1, 1, (patients, horizon)) if extras else None,
        ids=[f"={i}" for i in range(patients)] if extras else None,
        metadata={"seed": seed},
    )
    data.save(path)
    loaded = Dataset.load(path)
    assert loaded == data and loaded != data.replace(outcome=data.outcome + 1)
    assert (loaded.metadata, loaded.covariates.dtype) == (data.metadata, data.covariates.dtype)
    assert len(pd.read_parquet(path)) == data.lengths.sum()


def test_damaged_foreign_and_newer_files_are_refused(tmp_path):
    path = tmp_path / "log.parquet"
    collect(simulator(), 200).save(path)
    whole, table = path.read_bytes(), pq.read_table(path)
    for damaged in (whole[:-50], b"", whole[:90_000] + bytes(64) + whole[90_064:]):
        path.write_bytes(damaged)
        with pytest.raises(FormatError, match="truncated, damaged"):
            Dataset.load(path)
    header = json.loads(table.schema.metadata[b"stagewise"]) | {"format_version": 99}
    for metadata, message in (
        ({"stagewise": json.dumps(header)}, "newer"),
        ({}, "not a stagewise dataset"),
    ):
        pq.write_table(table.replace_schema_metadata(metadata), path)
        with pytest.raises(FormatError, match=message):
            Dataset.load(path)


@pytest.mark.parametrize(
    "behavior",
    [
        "uniform",
        "match:0.7",
        "confounded:0.2",
        "epsilon:0.4",
        "softmax:1",
        EpsilonGreedy(always(1), 0.5),
    ],
)
def test_logged_propensities_are_the_true_ones(behavior):
    data = collect(simulator(horizon=2), 20_000, behavior)
    for arm in (0, 1):  # inverse weights recreate the population under either treatment
        weights = (data.actions == arm) / data.propensities
        assert weights.mean() == pytest.approx(1, abs=0.03)
        assert abs((weights * data.covariates.mean(dim=2)).mean()) < 0.01


def test_overlap_and_temperature_do_what_they_say():
    data = collect(simulator(horizon=1), 5000, "confounded:0.05")
    assert data.propensities.min() == pytest.approx(0.05, abs=0.005)
    assert data.covariates[data.actions == 1].mean() > 0.1
    soft = Softmax(always(1), 0.5).probabilities(data)
    assert soft[0, 0, 1] == pytest.approx(1 / (1 + np.exp(-2)))
    for bad, message in (
        ("match:2", "from 0 to 1"),
        ("match:x", "needs a number"),
        ("mach:1", "Unknown"),
    ):
        with pytest.raises(StagewiseError, match=message):
            collect(simulator(), 5, bad)
