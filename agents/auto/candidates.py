"""The learners that `auto` tries. Only cost and what a learner assumes keep one out."""

from typing import Any

from stagewise.agents.auto.dose_candidates import CurvedPeak, DoseImitation
from stagewise.agents.auto.evidence import Report
from stagewise.agents.auto.imitation import Imitation
from stagewise.agents.base import Agent
from stagewise.agents.classic.dwols import DWOLS
from stagewise.agents.classic.q_learning import QLearning
from stagewise.agents.counterfactual.agent import Counterfactual
from stagewise.agents.dosing.training import DoseTraining
from stagewise.agents.history import past_matters
from stagewise.agents.joint.agent import Joint
from stagewise.agents.latent.agent import Belief
from stagewise.agents.matching.sal import SAL
from stagewise.agents.planning.empirical_model import Tabular, states_repeat
from stagewise.agents.training import Training
from stagewise.agents.trees.fqi import FQI
from stagewise.agents.trees.policy_tree import PolicyTree
from stagewise.core.masks import pick, uniform_over

IMITATION, COUNTERFACTUAL = "the log's policy", "counterfactual"
FAVOURITES = ("joint", "belief")  # each is the best learner more often than any other
FALLBACKS = (IMITATION, "tabular")  # which stay near the log
_MOST_RULES = 100  # stages times arms, beyond which a flexible fit for each stage costs too much
_MOST_SCORED = 400  # the same for pooled trees, which score every arm in every round
_SHORT = 3  # stages, up to which pooled trees can carry back a total that their state lacks
_PATIENTS_FOR_A_TERM = 3  # on each arm, for a regression on the whole history to be worth trying
_MOST_DOSED = 30  # stages, beyond which doses are not fitted stage by stage
_FULL_RIDGE = 10.0


def candidates(training: Training, shared: dict[str, Any]) -> tuple[dict[str, Agent], Report]:
    """The candidates to try, the likeliest first, and a note on each that is left out.

    `auto` keeps them all to one `support`, that of the whole log.
    """
    data, long_memory = training.data, past_matters(training)
    stages = int(data.lengths.max())
    terms = stages * (data.covariates.shape[2] + data.arms - 1)
    by_stage: dict[str, Agent] = {
        "joint": Joint(history="full", support=0, **shared),
        "dwols": DWOLS(**shared),
        "sal": SAL(**shared),
        "policy-tree": PolicyTree(**shared),
        "q-learning": QLearning(history="full", regressor_ridge=_FULL_RIDGE, **shared),
    }
    pooled: dict[str, Agent] = {"fqi": FQI(**shared), "tabular": Tabular(**shared)}
    left_out: dict[str, str] = {}
    if stages == 1:
        left_out["shared sal"] = "there is only one stage"
    if stages * data.arms > _MOST_RULES and not long_memory:
        left_out |= dict.fromkeys(by_stage, "too many stages and arms to fit each apart")
    if long_memory and stages > _SHORT:
        left_out |= dict.fromkeys(pooled, "the return is not Markov in the last observation")
    elif stages * data.arms > _MOST_SCORED and states_repeat(data):
        left_out["fqi"] = "too many stages and arms, where a table can serve"
    if len(data) < _PATIENTS_FOR_A_TERM * terms * data.arms:
        left_out.setdefault("q-learning", "too few patients for the whole history")
    if _is_uniform(training):
        left_out[IMITATION] = "the log is randomised"
    always: dict[str, Agent] = {
        "belief": Belief(support=0, **shared),
        "shared sal": SAL(shared=True, **shared),
        IMITATION: Imitation(**shared),
    }
    offered = by_stage | pooled | always
    report = {name: {"left out": left_out[name]} if name in left_out else {} for name in offered}
    return {name: agent for name, agent in offered.items() if name not in left_out}, report


def dose_candidates(
    training: DoseTraining, shared: dict[str, Any]
) -> tuple[dict[str, Agent], Report]:
    """The same for a log of doses."""
    offered: dict[str, Agent] = {
        "dwols": DWOLS(**shared),
        "curved peak": CurvedPeak(**shared),
        "sal": SAL(**shared),
        "fqi": FQI(**shared),
        "shared sal": SAL(shared=True, **shared),
        IMITATION: DoseImitation(**shared),
        COUNTERFACTUAL: Counterfactual(**shared),
    }
    left_out, stages = dict[str, str](), int(training.data.lengths.max())
    if stages == 1:
        left_out["shared sal"] = "there is only one stage"
    if stages > _MOST_DOSED:
        left_out |= dict.fromkeys(["dwols", "curved peak", "sal", "fqi"], "too many stages")
    elif stages > _SHORT and training.info["feedback"] == "total":
        left_out["fqi"] = "the return is not Markov in the last observation"
    report = {name: {"left out": left_out[name]} if name in left_out else {} for name in offered}
    return {name: agent for name, agent in offered.items() if name not in left_out}, report


def _is_uniform(training: Training) -> bool:
    even = pick(uniform_over(training.available), training.actions)
    return bool((even - training.propensities)[training.decided].abs().le(1e-6).all())
