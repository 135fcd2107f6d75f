"""Learners: a `Dataset` in, a `Policy` out. None of them sees the simulator."""

from stagewise.agents.auto.agent import Auto
from stagewise.agents.bootstrapping.spibb import SPIBB
from stagewise.agents.checks import check_agent
from stagewise.agents.classic.backward import BOWL, RWL
from stagewise.agents.classic.c_learning import CLearning
from stagewise.agents.classic.dwols import DWOLS, BlipPolicy
from stagewise.agents.classic.q_learning import QLearning, SharedQ
from stagewise.agents.classic.simultaneous import AIPWE, DTRESLO, SOWL
from stagewise.agents.counterfactual.agent import Counterfactual
from stagewise.agents.deep.continuous import AWAC, TD3BC, ReBRAC
from stagewise.agents.deep.fine_tuning import FineTunedAWAC, FineTunedCQL, FineTunedIQL
from stagewise.agents.deep.iql import IQL
from stagewise.agents.deep.offline import BC, BCQ, CQL, DQN
from stagewise.agents.deep.online import PPO, SAC, OnlineDQN
from stagewise.agents.deep.transformer import DecisionTransformer
from stagewise.agents.joint.agent import Joint
from stagewise.agents.joint.policy import JointPolicy
from stagewise.agents.latent.agent import Belief
from stagewise.agents.matching.adaptive import AdaptiveSWL, AttentivePolicy
from stagewise.agents.matching.kipwl import KIPWL
from stagewise.agents.matching.sal import SAL, SWL
from stagewise.agents.planning.empirical_model import Tabular
from stagewise.agents.policies.fitted import FittedPolicy, load_policy
from stagewise.agents.registry import agent_names, make_agent
from stagewise.agents.safe.caps import CAPS
from stagewise.agents.safe.cloning import BCSafe
from stagewise.agents.safe.lagrangian import Lagrangian
from stagewise.agents.search import draw_trials
from stagewise.agents.trees.fqi import FQI
from stagewise.agents.trees.policy_tree import PolicyTree, TreePolicy
from stagewise.agents.tuning import CrossValidated

__all__ = [
    "AIPWE",
    "AWAC",
    "BC",
    "BCQ",
    "BOWL",
    "CAPS",
    "CQL",
    "DQN",
    "DTRESLO",
    "DWOLS",
    "FQI",
    "IQL",
    "KIPWL",
    "PPO",
    "RWL",
    "SAC",
    "SAL",
    "SOWL",
    "SPIBB",
    "SWL",
    "TD3BC",
    "AdaptiveSWL",
    "AttentivePolicy",
    "Auto",
    "BCSafe",
    "Belief",
    "BlipPolicy",
    "CLearning",
    "Counterfactual",
    "CrossValidated",
    "DecisionTransformer",
    "FineTunedAWAC",
    "FineTunedCQL",
    "FineTunedIQL",
    "FittedPolicy",
    "Joint",
    "JointPolicy",
    "Lagrangian",
    "OnlineDQN",
    "PolicyTree",
    "QLearning",
    "ReBRAC",
    "SharedQ",
    "Tabular",
    "TreePolicy",
    "agent_names",
    "check_agent",
    "draw_trials",
    "load_policy",
    "make_agent",
]
