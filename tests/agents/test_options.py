"""Every option of every agent either changes the fit, or is refused."""

import contextlib
import dataclasses
import functools
import typing
import warnings

import gymnasium as gym
import pytest
from helpers import simulator
from sklearn.tree import DecisionTreeRegressor

from stagewise.agents import SAL, QLearning
from stagewise.agents.registry import AGENTS, is_installed
from stagewise.core import StagewiseError
from stagewise.offline_data import collect

pytestmark = pytest.mark.usefixtures("small_models")

# A study gives these to every agent, whether or not it has a use for them.
CONTEXT = ("seed", "device", "feedback")
QUICK = {
    "steps": 4,
    "model_steps": 4,
    "attention_steps": 3,
    "batch_size": 32,
    "trees": 2,
    "sweeps": 2,
    "fits": 3,
    "folds": 2,
}
# Other values to try, where a number's half and double would not do.
OTHERS = {
    "regressor": [DecisionTreeRegressor(max_depth=2)],
    "phi": ["full"],
    "pilot": ["shared-q"],
    "learner": ["dwols"],
    "options": [{"history": "full"}],
}
NUMBERS = (2, 4, 0.01, 0.6, 0.99, 50, 0)
# What else an agent is given, so that all of its options have something to act on.
GIVEN = {
    "counterfactual": {"model_steps": 20, "steps": 1, "learning_rate": 0.05},
    "lagrangian": {"learner": "q-learning", "margin": 20},
    "bc-safe": {"margin": 20},
    "caps": {"margin": 20},
    "joint": {"sweeps": 4},
}
FOR_OPTION = {"initializations": {"init": "positive"}}
FINDINGS = ("stage_weights", "candidates", "prices tried", "held-out errors")


def log_of(doses):
    """Small and confounded, with endings and a limit that binds."""
    axes = {"horizon": 3, "covariates": 3, "endings": 0.3, "noise": 0.1, "shared": True}
    problem = (
        simulator("generated-doses", **axes) if doses else simulator("generated", arms=2, **axes)
    )
    data = collect(problem, 120, "source")
    cost = (data.actions.reshape(120, 3, -1)[..., 0] > 0.5) * data.mask.double()
    return data.replace(measures={"drug": cost}, limit={"drug": 1.4})


def variants(agent, field):
    """The agent with each of some other values of one option."""
    hint = typing.get_type_hints(type(agent))[field.name]
    values = typing.get_args(hint) if typing.get_origin(hint) is typing.Literal else NUMBERS
    for value in OTHERS.get(field.name, (True, False) if hint is bool else values):
        if value != getattr(agent, field.name):
            with contextlib.suppress(StagewiseError):  # it is not a value of this option
                yield dataclasses.replace(agent, **{field.name: value})


def outcome(agent, data):
    """What a fit leaves, or None if it says that it has no use for an option."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            if hasattr(agent, "fit"):
                policy = agent.fit(data)
            else:
                preset = "generated-doses" if data.doses else "generated"
                policy = agent.learn(gym.make_vec("stagewise/DTR-v0", 8, scenario=preset))
        except StagewiseError:
            return None
    if any("has no effect" in str(one.message) for one in caught):
        return None
    settings = {name: value for name, value in policy._config.items() if name != "info"}
    tensors = {name: tensor.tolist() for name, tensor in policy._tensors.items()}
    return str([settings, tensors, [policy.info.get(name) for name in FINDINGS]])


@pytest.fixture(scope="module")
def logs():
    return {doses: log_of(doses) for doses in (False, True)}


CASES = [
    pytest.param(name, doses, id=f"{name}, {'doses' if doses else 'arms'}")
    for name, cls in sorted(AGENTS.items())
    for doses in (False, True)
    if (cls._tags.doses if doses else cls._tags.arms) and is_installed(name)
    if not cls._tags.fine_tunes  # their fits are other agents', and their own options act in learn
]


@pytest.mark.parametrize(("name", "doses"), CASES)
def test_each_option_changes_the_fit_or_is_refused(name, doses, logs):
    cls, data = AGENTS[name], logs[doses]
    if cls._tags.finite:
        data = data.replace(covariates=data.covariates[..., :1].sign(), covariate_names=["sign"])
    if name == "auto":  # with a limit, it is `lagrangian` that takes the time
        data = data.replace(limit=None)
    fields = [field for field in dataclasses.fields(cls) if field.name not in CONTEXT]
    quick = {field.name: QUICK[field.name] for field in fields if field.name in QUICK}
    quick |= {"steps": 48} if cls._tags.online else {"feedback": "stage"}
    usual = functools.cache(lambda agent: outcome(agent, data))

    def is_idle(field):
        base = cls(**quick | GIVEN.get(name, {}) | FOR_OPTION.get(field.name, {}))
        assert usual(base) is not None
        varied = list(variants(base, field))
        return varied and all(outcome(agent, data) == usual(base) for agent in varied)

    assert [field.name for field in fields if is_idle(field)] == []


def test_an_option_for_another_kind_of_action_is_refused_and_one_that_is_switched_off_warns(logs):
    with pytest.raises(StagewiseError, match="calibrate=False has no effect on QLearning: it is f"):
        QLearning(calibrate=False).fit(logs[True])
    with pytest.warns(UserWarning, match="hidden=8 has no effect on SAL: a linear rule"):
        SAL(hidden=8, steps=1).fit(logs[False])
