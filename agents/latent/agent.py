"""The agent `belief`."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from stagewise.agents.base import Agent
from stagewise.agents.bootstrapping.option import Bootstrapping
from stagewise.agents.latent.markov import fit_markov
from stagewise.agents.latent.planning import Decisions, fit_rewards, solve
from stagewise.agents.latent.policy import BeliefPolicy, Beliefs, ranks, recurrent_inputs
from stagewise.agents.latent.recurrent import fit_recurrent
from stagewise.agents.latent.sequences import Schedule, Sequences, held_out_patients
from stagewise.agents.policies.layers import Tensors
from stagewise.agents.registry import register
from stagewise.agents.training import Training
from stagewise.core.devices import resolve_device
from stagewise.core.masks import has_choice, pick
from stagewise.core.policy import logged_observations
from stagewise.core.utilities.options import Count, Positive
from stagewise.offline_data.features import moments

_KNOTS = 255  # quantiles of each covariate
_MODELS = ("markov", "recurrent")
_RECURRENT_RATE = 0.4  # of the learning rate


@register("belief")
@dataclass(frozen=True, kw_only=True)
class Belief(Bootstrapping):
    """Fit a model with a hidden state to the log, filter, and plan over the beliefs.

    Both a hidden Markov model and an LSTM maximise the likelihood of the covariates, the endings
    and any stage rewards, given the treatments. The one whose beliefs predict held-out patients'
    rewards better is kept. Value iteration in a linear model of its beliefs gives the rule.
    Sources: Kaelbling, Littman and Cassandra (1998), "Planning and Acting in Partially Observable
    Stochastic Domains"; Bengio and Frasconi (1995), "An Input Output HMM Architecture".

    Attributes:
        history: it is always `current`, since the filter carries the rest.
        model: `markov` or `recurrent`, or `auto` to choose between them.
        states: the number of states in the hidden Markov model. By default it grows with the log,
            up to 32.
        hidden: the size of the LSTM. By default it grows with the log, up to 64.
        steps: the number of gradient steps for each model. By default it grows with the log.
        learning_rate: Adam's first step size, which falls to zero along a cosine.
    """

    history: Literal["current"] = "current"
    model: Literal["auto", "markov", "recurrent"] = "auto"
    states: Count | None = None
    hidden: Count | None = None
    steps: Count | None = None
    learning_rate: Positive = 0.05

    _tags = Agent._tags.but(origin="project", imports=())
    search_space = {
        "model": ["auto", "markov", "recurrent"],
        "states": [None, 4, 8, 16],
        "learning_rate": (0.01, 0.2, "log"),
    }

    def _pools_stages(self) -> bool:
        return True

    def _switched_off(self) -> dict[str, str]:
        if self.model == "auto":
            return {}
        return {"hidden" if self.model == "markov" else "states": "it is for the other model"}

    def _fit(self, training: Training) -> BeliefPolicy:
        data, errors, fits = training.data, {}, {}
        held = held_out_patients(len(data), self.seed)
        for model in _MODELS if self.model == "auto" and held.any() else [self.model]:
            policy = self._filter(training, "markov" if model == "auto" else model)
            fits[model] = (policy, decisions := _decisions(training, policy))
            if model != self.model:
                errors[model] = float(fit_rewards(training, decisions, ~held).errors[held].mean())
        policy, decisions = fits[min(fits, key=lambda model: errors.get(model, 0))]
        rewards = fit_rewards(training, decisions, torch.ones_like(held))
        training.info |= {"model": policy._config["model"], "held-out errors": errors}
        tensors = policy._tensors | solve(training, decisions, rewards.terms)
        # Its rewards were not centred, as those of `training` are.
        levels = rewards.levels - training.outcome_mean * training.outcome_scale
        critic = training.critic(levels=levels) if training.outcome_scale else None
        return training.policy(BeliefPolicy, tensors, critic, **policy._config)

    def _filter(self, training: Training, model: str) -> BeliefPolicy:
        """A policy with that model's filter, and no plan yet."""
        data, by_stage = training.data, self.feedback == "stage"
        ordered = data.covariates[data.mask].float().sort(dim=0).values
        places = ((torch.arange(_KNOTS) + 0.5) / _KNOTS * len(ordered)).long()
        tensors: Tensors = {"knots": ordered[places].T.contiguous()}
        if by_stage:
            paid = data._arrays().paid_rewards("stage").T[training.carry * training.mask > 0]
            tensors["reward units"] = torch.stack(moments(paid))
        endings = bool((data._arrays().last & ~data._arrays().cut)[:, :-1].any())
        forced = data.allowed is not None and not has_choice(data.allowed).all()
        policy = training.policy(
            BeliefPolicy,
            tensors,
            model=model,
            sees_rewards=by_stage,
            endings=endings,
            forced=forced,
        )
        stages = [(seen, *policy._readings(seen)) for seen in logged_observations(policy, data)]
        readings, root = torch.stack([own for _, own, _ in stages]), len(ordered) ** 0.5
        steps = self.steps or int(np.clip(2 * root, 100, 1200))
        schedule = Schedule(steps, self.learning_rate, self.seed, resolve_device(self.device))
        found: dict[str, Any]
        if model == "markov":
            shares = [torch.cat(ranks(tensors["knots"], seen.covariates), 1) for seen, *_ in stages]
            sequences = Sequences.of(training, torch.stack(shares), readings)
            found = {"states": self.states or int(np.clip(root / 8, 4, 32))}
            markov, steps = fit_markov(sequences, data.arms, found["states"], by_stage, schedule)
            policy._tensors |= {f"markov.{name}": table for name, table in markov._asdict().items()}
        else:
            inputs = torch.stack([recurrent_inputs(*stage) for stage in stages])
            found = {"hidden": self.hidden or int(np.clip(root / 6, 8, 64))}
            schedule = schedule._replace(rate=_RECURRENT_RATE * schedule.rate)
            sequences = Sequences.of(training, inputs, readings)
            network, steps = fit_recurrent(sequences, data.arms, found["hidden"], schedule)
            policy._tensors |= network
        training.info[model] = found | {"gradient steps": steps}
        return policy


def _decisions(training: Training, policy: BeliefPolicy) -> Decisions:
    """The filter, run along the log."""
    memory, stages = None, list[tuple[Tensor, ...]]()
    for seen in logged_observations(policy, training.data):
        beliefs, memory = policy._filter(seen, memory)
        stages.append(tuple(part[training.mask[seen.stage]] for part in beliefs))
    beliefs = Beliefs(*map(torch.cat, zip(*stages, strict=True)))
    stage, patient = training.mask.nonzero().T
    given, ended = training.actions[training.mask], training.data.lengths[patient] == stage + 1
    seen_ending = ended.float().where(
        stage + 1 < training.data.horizon, pick(beliefs.ending, given)
    )
    return Decisions(beliefs, stage, patient, given, seen_ending)
