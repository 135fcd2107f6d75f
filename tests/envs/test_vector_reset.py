"""The vector environment's `reset`, against Gymnasium's own vector of single environments."""

import gymnasium as gym
import numpy as np
import pytest

import stagewise.envs  # noqa: F401
from stagewise.core import StagewiseError

MASK = np.array([True, False, True, False])


@pytest.mark.parametrize("name", ["Smooth", "Sepsis", "Epicare", "GeneratedDoses"])
def test_a_list_of_seeds_gives_the_episodes_of_single_environments(name):
    ours, theirs = (
        gym.make_vec(f"stagewise/{name}-v0", 4, vectorization_mode=mode) for mode in (None, "sync")
    )
    assert np.array_equal(*(env.reset(seed=[3, 9, 3, 4])[0] for env in (ours, theirs)))
    ours.action_space.seed(0)
    for _ in range(12):
        actions = ours.action_space.sample()
        for mine, own in zip(ours.step(actions)[:4], theirs.step(actions)[:4], strict=True):
            np.testing.assert_allclose(mine, own, atol=1e-5)


@pytest.mark.parametrize("name", ["Smooth", "Epicare"])
def test_a_mask_with_a_seed_starts_that_seed_s_patients_and_leaves_the_others(name):
    def run(first_seed):
        before = env.reset(seed=first_seed)[0]
        after, info = env.reset(seed=7, options={"reset_mask": MASK})
        assert np.array_equal(after[~MASK], before[~MASK]) and (info["_action_mask"] == MASK).all()
        return np.stack([after, env.step(np.ones(4, int))[0]])

    env = gym.make_vec(f"stagewise/{name}-v0", 4)
    whole, first, second = env.reset(seed=7)[0], run(0), run(1)
    assert np.array_equal(first[0, MASK], whole[MASK])
    assert np.array_equal(first[:, MASK], second[:, MASK])
    assert not np.array_equal(first[1, ~MASK], second[1, ~MASK])
    assert np.array_equal(env.reset(seed=7)[0], whole)


def test_a_wrong_mask_or_list_is_refused():
    env = gym.make_vec("stagewise/Smooth-v0", 4)
    with pytest.raises(StagewiseError, match="4 booleans"):
        env.reset(options={"reset_mask": [True]})
    with pytest.raises(StagewiseError, match="list of 4"):
        env.reset(seed=[1, 2])
