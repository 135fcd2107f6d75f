import csv
import random

import numpy as np
import pytest
import torch
from helpers import always, simulator
from hypothesis import given
from hypothesis import strategies as st
from sklearn.ensemble import RandomForestRegressor

from stagewise.core import StagewiseError, as_policy
from stagewise.core.devices import resolve_device
from stagewise.core.seeding import assign_folds, borrowed_global_rng
from stagewise.core.tensor_trees import export_trees, predict_trees
from stagewise.core.utilities.files import atomic_path, write_csv
from stagewise.evaluation import evaluate
from stagewise.offline_data import collect


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    target = tmp_path / "kept"
    target.write_text("old")
    with pytest.raises(OSError, match="full"), atomic_path(target) as scratch:
        scratch.write_text("half")
        raise OSError("full")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("kept", "old")]


def test_csv_text_never_starts_a_formula_but_numbers_stay_numbers(tmp_path):
    write_csv(tmp_path / "t.csv", ["=h"], [["=1+1", "@x", "-1", -2.5, "-1+cmd", "\t=x", np.nan]])
    with (tmp_path / "t.csv").open(newline="") as file:
        assert list(csv.reader(file)) == [
            ["'=h"],
            ["'=1+1", "'@x", "-1", "-2.5", "'-1+cmd", "'\t=x", ""],
        ]


@given(st.integers(2, 200), st.integers(2, 7), st.integers(0, 1000))
def test_folds_are_even(patients, folds, seed):
    sizes = assign_folds(patients, folds, seed).bincount(minlength=folds)
    assert sizes.sum() == patients and sizes.max() - sizes.min() <= 1


def test_global_generators_are_put_back():
    def draws(interrupted):
        random.seed(1), np.random.seed(1), torch.manual_seed(1)
        if interrupted:
            with borrowed_global_rng(9):
                random.random(), np.random.rand(), torch.rand(1)
        return random.random(), np.random.rand(), torch.rand(1).item()

    assert draws(True) == draws(False)


def test_exported_trees_predict_as_scikit_learn_does():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, 4)).round(1)
    forest = RandomForestRegressor(7, random_state=0).fit(x, rng.normal(size=300))
    new = np.concatenate([x, x + 0.05])  # on and beside the thresholds
    ours = predict_trees(export_trees(forest, x), "", torch.from_numpy(new))
    np.testing.assert_allclose(ours, forest.predict(new), atol=1e-12)


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_cuda_without_a_gpu_is_refused():
    with pytest.raises(StagewiseError, match="'cuda' is not available"):
        resolve_device("cuda")
    with pytest.raises(StagewiseError, match="Unknown device 'gpu'"):
        resolve_device("gpu")


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (always(-1), "action indices 0 to 1"),
        (always(2), "action indices 0 to 1"),
        (lambda seen: torch.full((len(seen),), 0.5), "action indices"),
        (lambda seen: torch.full((len(seen), 2), torch.nan), "finite probabilities"),
        (lambda seen: torch.ones(len(seen), 2), "sum to 1"),
        (lambda seen: torch.zeros(3), "shape"),
    ],
)
def test_a_policy_s_bad_output_is_named(policy, message):
    problem = simulator(horizon=2)
    with pytest.raises(StagewiseError, match=message):
        evaluate(policy, problem, 10)
    with pytest.raises(StagewiseError, match=message):
        as_policy(policy).recommend(collect(problem, 10))


def test_a_function_may_return_numpy_or_booleans():
    problem = simulator(horizon=2)
    numpy = evaluate(
        lambda seen: (seen.covariates.numpy()[:, 0] > 0).astype(int), problem, 50, device="cpu"
    )
    assert numpy == evaluate(lambda seen: seen.covariates[:, 0] > 0, problem, 50, device="cpu")
