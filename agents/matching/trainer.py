"""One gradient trainer for every agent that maximises a smooth function of its rules' margins."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from torch import Tensor

from stagewise.agents.base import Agent
from stagewise.agents.checkpoints import NOWHERE, Checkpoints
from stagewise.agents.dosing.policies import DoseNetworkPolicy
from stagewise.agents.policies.fitted import FittedPolicy
from stagewise.agents.policies.kinds import NetworkPolicy
from stagewise.agents.policies.layers import (
    Tensors,
    forward,
    init_layers,
    init_lstm,
    lstm,
    name_layers,
)
from stagewise.agents.steps import cosine, descend
from stagewise.agents.training import Training
from stagewise.core.errors import StagewiseError
from stagewise.core.seeding import Noise, derive_seed
from stagewise.core.utilities.options import Count, Index, NonNegative, Positive

# From the rules' outputs f_t(H_t), `[T, n, outputs]`, to a mean over patients to be maximised.
Objective = Callable[[Tensor], Tensor]


@dataclass(frozen=True, kw_only=True)
class GradientAgent(Agent):
    """Rules d_t = sign f_t(H_t), or argmax with more arms, trained together by gradient steps.

    Attributes:
        history: what a rule sees. `current` is this stage's covariates and the last treatment,
            `full` is everything so far, and `lstm` learns a summary of everything so far.
        rule: the form of f_t: `linear`, or `mlp` for a multilayer perceptron.
        shared: whether all stages use one set of parameters.
        hidden: the width of the MLP's hidden layers and of the LSTM.
        layers: the number of hidden layers in the MLP.
        ridge: the penalty on squared parameters, against an objective that is a sum over patients.
        steps: the number of full-batch gradient steps. 0 returns the untrained rule.
        learning_rate: the first step size. Networks take a third of it.
        optimizer: `adam` or `sgd`.
        schedule: whether the step size falls along a `cosine`, or stays `constant`.
        warm_restarts: how many times the cosine schedule starts again.
        initializations: how many starting points are tried. The one with the best training
            objective is kept.
        init: a linear rule's first starting point: `zero`, `random`, or `positive` as in the
            paper's code. Any later ones are random.
        tolerance: training stops once a step changes the loss by less than this.
    """

    history: Literal["current", "full", "lstm"] = "current"  # type: ignore[assignment]
    rule: Literal["linear", "mlp"] = "linear"
    shared: bool = False
    hidden: Count = 32
    layers: Count = 1
    ridge: NonNegative = 10.0
    steps: Index = 50
    learning_rate: Positive = 0.1
    optimizer: Literal["adam", "sgd"] = "adam"
    schedule: Literal["cosine", "constant"] = "cosine"
    warm_restarts: Index = 0
    initializations: Count = 1
    init: Literal["zero", "random", "positive"] = "zero"
    tolerance: NonNegative = 0.0

    _tags = Agent._tags.but(imports=())
    search_space = {
        "ridge": (0.3, 300.0, "log"),
        "shared": [False, True],
        "rule": ["linear", "linear", "mlp"],
    }

    def _pools_stages(self) -> bool:
        return self.shared

    def _switched_off(self) -> dict[str, str]:
        idle = super()._switched_off()
        if self.rule == "linear":
            idle["layers"] = "a linear rule has no hidden layers"
            if self.history != "lstm":
                idle["hidden"] = "a linear rule without an LSTM has no hidden units"
        if self.schedule == "constant":
            idle["warm_restarts"] = "a constant schedule has nothing to restart"
        return idle

    def _ridge(self, training: Training) -> float:
        return self.ridge

    def _rate(self, training: Training) -> float:
        return self.learning_rate

    def _maximise(
        self,
        training: Training,
        objective: Objective,
        anchor: Tensors | None = None,
        encoder: Tensors | None = None,
    ) -> FittedPolicy:
        def policy(rule: Tensors) -> FittedPolicy:
            return training.policy(self._policy_kind(training), rule | (encoder or {}))

        return policy(
            self._train(training, objective, anchor, training.checkpoints.through(policy))
        )

    def _policy_kind(self, training: Training) -> type[FittedPolicy]:
        return DoseNetworkPolicy if training.data.doses else NetworkPolicy

    def _train(
        self,
        training: Training,
        objective: Objective,
        anchor: Tensors | None = None,
        checkpoints: Checkpoints = NOWHERE,
    ) -> Tensors:
        """The best parameters found. With an `anchor`, start there and penalise leaving it."""
        summaries = training.summaries
        inputs = self._place(training.features.stacked() if summaries is None else summaries)
        recurrent = self.history == "lstm" and summaries is None

        def loss(tensors: Tensors) -> Tensor:
            outputs = forward(tensors, lstm(tensors, inputs) if recurrent else inputs)
            moves = {name: tensors[name] - anchor[name] for name in anchor} if anchor else tensors
            size = sum(move.square().sum() for name, move in moves.items() if name != "lstm.bias")
            return penalty * size - objective(outputs)

        deep = recurrent or self.rule == "mlp"
        training.info["ridge"] = ridge = self._ridge(training)
        penalty = ridge / len(training.data)
        rate = self._rate(training) / (3 if deep else 1)
        doses = training.data.doses
        outputs = doses.count if doses else 1 if training.arms == 2 else training.arms
        starts = [
            self._start(inputs, outputs, recurrent, attempt)
            for attempt in range(self.initializations)
        ]
        if anchor:
            starts[0] = {name: tensor.clone() for name, tensor in anchor.items()}
        results = [
            self._descend(start, loss, rate, checkpoints, number)
            for number, start in enumerate(starts)
        ]
        _, training.info["iterations"], best = min(results, key=lambda result: result[0])
        return best

    def _start(self, inputs: Tensor, outputs: int, recurrent: bool, attempt: int) -> Tensors:
        noise = Noise(derive_seed(self.seed, "start", attempt))
        stages, _, width = inputs.shape
        hidden = [self.hidden] * self.layers if self.rule == "mlp" else []
        sizes = [self.hidden if recurrent else width, *hidden, outputs]
        layers = init_layers(1 if self.shared else stages, sizes, noise)
        if attempt == 0 and self.init == "zero":
            layers[-1][0].zero_()
        if attempt == 0 and self.init == "positive":
            layers = [(weight.abs(), bias) for weight, bias in layers]
        return name_layers(layers) | (init_lstm(width, self.hidden, noise) if recurrent else {})

    def _descend(
        self,
        start: Tensors,
        loss: Callable[[Tensors], Tensor],
        rate: float,
        checkpoints: Checkpoints = NOWHERE,
        attempt: int = 0,
    ) -> tuple[float, int, Tensors]:
        """The final loss, the steps taken, and the parameters."""
        tensors = {name: self._place(tensor).requires_grad_() for name, tensor in start.items()}
        rates = [rate] * self.steps
        if self.schedule == "cosine":
            rates = cosine(rate, self.steps, self.warm_restarts)
        current, taken = loss(tensors), 0

        def latest() -> Tensor:
            return current

        for taken, previous in descend(tensors.values(), latest, rates, self.optimizer):
            current = loss(tensors)
            so_far = attempt * self.steps + taken
            checkpoints.offer(so_far, self.initializations * self.steps, lambda: tensors)
            if self.tolerance and abs(current.detach() - previous) <= self.tolerance:
                break
        if not current.isfinite():
            raise StagewiseError("Training diverged: lower learning_rate.")
        return current.item(), taken, {name: tensor.detach() for name, tensor in tensors.items()}
