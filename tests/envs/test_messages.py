import pytest
import torch

from stagewise.envs import Scenario, Simulator
from stagewise.evaluation import evaluate
from stagewise.offline_data import collect


@pytest.mark.parametrize(
    ("noise", "values"),
    [(0, (3398, 1535, 388, 516)), (0.4, (3238, 1337, 388, 519)), (0.8, (2477, 912, 388, 519))],
)
def test_policies_have_the_values_of_an_independent_implementation(noise, values):
    simulator = Simulator(Scenario.preset("messages", context_noise=noise))
    policies = [
        simulator.oracle,
        lambda seen: 2 + (seen.covariates[:, 0] > 0.5).long(),
        lambda seen: torch.ones(len(seen), dtype=torch.long),
    ]
    scored = [evaluate(policy, simulator, 60_000, compile=True) for policy in policies]
    found = [one.value for one in scored] + [scored[0].random_value]
    assert found == pytest.approx(values, rel=0.01)
    assert scored[0].value == pytest.approx(values[0], rel=0.004)


def test_the_trial_has_known_chances_and_hiding_changes_only_what_is_seen():
    shown = collect(Simulator("messages"), 300, "source")
    hidden = Scenario.preset("messages", hide_habituation=True, hide_disengagement=True)
    data = collect(Simulator(hidden), 300, "source")
    assert data.covariate_names == ("context_probability",) and data.outcome.equal(shown.outcome)
    assert data.propensities[data.mask & (data.actions == 0)] == pytest.approx(0.4)
    left = shown.measures["dropout"].sum(dim=1) == 1
    assert left[shown.lengths < 50].all() and 0 < left.sum() < 300
    assert (shown.final_covariates[shown.lengths < 50, 2] == 1).all()
