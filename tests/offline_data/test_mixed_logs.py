import numpy as np
import pytest
import torch
from helpers import always, simulator
from hypothesis import given
from hypothesis import strategies as st

from stagewise.core import PositivityWarning, StagewiseError, as_policy
from stagewise.envs import Simulator, TabularDynamics
from stagewise.evaluation import estimate_value
from stagewise.offline_data import Dataset, collect, make_behavior


def test_importance_sampling_on_a_mixed_log_is_unbiased_for_the_exact_value():
    rng = np.random.default_rng(0)
    tables = (rng.dirichlet(np.ones(4), (4, 2)), rng.random((4, 2)), np.full(4, 0.25))
    problem, target = Simulator(dynamics := TabularDynamics(*tables, 2)), rng.dirichlet([1, 1], 4)

    def policy(seen):
        return seen.covariates.double() @ torch.from_numpy(target)

    parts = [collect(problem, 30_000, b, s) for s, b in enumerate(["uniform", "epsilon:0.4"])]
    for data in (Dataset.concat(parts), collect(problem, 60_000, "medium-expert")):
        found = estimate_value(policy, data, "pdis")
        assert found.value == pytest.approx(dynamics.value(target), abs=3 * found.stderr)
        assert found.stderr < 0.02
        wrong = data.replace(propensities=data.propensities.flip(0))  # the other part's
        assert abs(estimate_value(policy, wrong, "pdis").value - found.value) > 10 * found.stderr


@given(st.sampled_from(["cd4", "survival", "epicare", "dose"]), st.integers(1, 11))
def test_a_log_that_is_cut_in_two_joins_as_it_was(name, cut):
    data = collect(simulator(name), 12, "source").replace(metadata=None, ids=list("abcdefghijkl"))
    first, second = data.subset(range(cut)), data.subset(range(cut, 12))
    for joined in (Dataset.concat([first, second]), first.concat(second)):
        assert joined == data and joined.measures.keys() == data.measures.keys()


def test_logs_that_do_not_fit_together_are_refused_or_warned_of():
    problem = simulator(horizon=2)
    data, other = collect(problem, 9, seed=1), collect(problem, 9, "uniform", seed=2)
    assert Dataset.concat([data, other]).metadata["parts"][1]["behavior"] == "uniform"
    for odd, said in [
        (collect(simulator(horizon=3), 9), "horizon=3"),
        (other.replace(propensities=None), "has propensities"),
        (other.replace(labels="ab"), "labels"),
        ("log.parquet", "takes one or more datasets"),
    ]:
        with pytest.raises(StagewiseError, match=said):
            Dataset.concat([data, odd])
    with pytest.warns(UserWarning, match="same seed"):
        Dataset.concat([data, collect(problem, 9, "uniform", seed=1)])
    with pytest.warns(UserWarning, match="different scenarios or instances"):
        Dataset.concat([data, collect(simulator(horizon=2, seed=1), 9)])
    with pytest.warns(PositivityWarning, match="Log 2 has only propensities of 1"):
        Dataset.concat([data, collect(problem, 9, always(1))])


@pytest.mark.parametrize("name", ["paper-tables", "dose"])
def test_a_replay_log_gets_better_as_it_goes(name):
    tenths = collect(simulator(name), 10_000, "replay").outcome.view(10, -1).mean(dim=1)
    assert (tenths[3:] > tenths[:-3]).all()


def test_a_mixture_has_its_stated_shares_and_may_hold_a_researcher_s_behavior():
    problem = simulator(horizon=2)
    data = collect(problem, 40, "3*uniform + outside_estimators:MostlyOne")
    assert (data.propensities[:30] == 0.5).all()
    assert data.propensities[30:].allclose(0.2 + 0.6 * data.actions[30:].double())
    assert collect(problem, 4, "softmax:1e+3") == collect(problem, 4, "softmax:1000")
    for wrong, said in [("0*uniform+expert", "weight above 0"), ("uniform+mach:0.5", "Unknown")]:
        with pytest.raises(StagewiseError, match=said):
            collect(problem, 1, wrong)
    with pytest.raises(StagewiseError, match="is a mixture"):
        make_behavior("replay", problem)


@pytest.mark.parametrize("kind", ["current", "history"])
def test_transitions_have_what_a_training_loop_needs_and_flat_gives_their_rows(kind):
    data, shown = collect(simulator(horizon=3, dropout=0.3), 20, "match:0.7"), [None]

    def remembers(seen):
        shown.append(seen.flat(kind, shown[-1]))
        return always(0)(seen)

    as_policy(remembers).recommend(data)
    rows = data.to_transitions(observation=kind)
    places = (rows["episodes"], rows["stages"])
    assert np.array_equal(torch.stack(shown[1:], dim=1)[places], rows["observations"])
    assert np.allclose(data.propensities[places], rows["propensities"])
    with pytest.raises(StagewiseError, match="before="):
        as_policy(lambda seen: seen.flat("history")[:, 0] > 0).recommend(data)


def test_a_stored_log_joins_a_new_one_whose_problem_has_gained_a_measure():
    old, new = (collect(simulator("sepsis"), 20, "uniform", seed) for seed in (1, 2))
    old = old.replace(measures={name: old.measures[name] for name in ("death", "discharge")})
    with pytest.warns(UserWarning, match="has the measure 'drugs'"):
        assert list(Dataset.concat([new, old]).measures) == ["death", "discharge"]
