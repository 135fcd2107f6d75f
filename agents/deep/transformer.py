"""The Decision Transformer, trained by d3rlpy."""

import functools
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from stagewise.agents.base import Agent
from stagewise.agents.checkpoints import Checkpoints
from stagewise.agents.deep.settings import growth_with, with_departures
from stagewise.agents.deep.transformer_policy import HEADS, TransformerPolicy, stride
from stagewise.agents.registry import register
from stagewise.agents.training import Training
from stagewise.core.devices import resolve_device
from stagewise.core.errors import StagewiseError
from stagewise.core.outside_models.d3rlpy import quiet_d3rlpy
from stagewise.core.seeding import borrowed_global_rng, derive_seed
from stagewise.core.utilities.options import Count, NonNegative, Positive, Probability
from stagewise.offline_data import Dataset
from stagewise.offline_data.features import Scaling

_STEPS, _HIDDEN = 200, 32  # for a small log; a larger one gets more of both
_WARM_UP = 0.05  # the share of the steps in which the learning rate rises
_TEXTBOOK = {"context": 20, "hidden": 128, "layers": 3, "dropout": 0.1, "target": 1.0}
_PLAIN = {"returns centred and clamped": False, "stride": 1}  # the rest of the textbook form


@register("dt")
@dataclass(frozen=True, kw_only=True)
class DecisionTransformer(Agent):
    """Decision Transformer: clone the log given the return still to come, then ask for a high one.

    A causal transformer on (return-to-go, observation, treatment) triples maximises
    sum_t log pi(A_t | the triples before t, G_t, H_t). It acts from a target return, less the
    rewards that it has been shown since. With `total` feedback it is shown none, and the target
    stays. Source: Chen et al. (2021), "Decision Transformer: Reinforcement Learning via Sequence
    Modeling".

    Attributes:
        history: it is always `current`, since attention carries the rest.
        target: the quantile of the logged returns that it asks for. By default 0.95.
        context: the most stages that it attends to. By default 8.
        hidden: the width, a multiple of 2. By default it grows with the log, from 32.
        layers: the number of transformer blocks. By default 2.
        dropout: the dropout rate. By default there is none.
        steps: the number of gradient steps. By default it grows with the log, from 200.
        batch_size: about how many decisions a gradient step has.
        learning_rate: AdamW's largest step size. It rises, and then falls along a cosine.
        weight_decay: AdamW's weight decay.
        textbook: what is left open takes the source's values: a context of 20, three layers of 128,
            a dropout of 0.1, and the best logged return as the target. Returns to go are only
            scaled, and the context slides by one stage at a time.
    """

    history: Literal["current"] = "current"
    target: Probability | None = None
    context: Count | None = None
    hidden: Count | None = None
    layers: Count | None = None
    dropout: Probability | None = None
    steps: Count | None = None
    batch_size: Count = 512
    learning_rate: Positive = 5e-3
    weight_decay: NonNegative = 0.1
    textbook: bool = False

    _tags = Agent._tags.but(deep=True, library="d3rlpy")
    search_space = {
        "learning_rate": (0.0001, 0.01, "log"),
        "context": [None, 2, 20],
        "dropout": [None, 0.1, 0.3],
        "textbook": [False] * 7 + [True],
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.hidden or 0) % HEADS:
            raise StagewiseError(f"hidden must be a multiple of {HEADS}, not {self.hidden}.")

    def _scaling(self, data: Dataset) -> Scaling:
        return Scaling.fit(data, pooled=True)

    def _settings(self, training: Training) -> dict[str, Any]:
        growth = growth_with(training)
        hidden = HEADS * round(_HIDDEN * min(growth, 2) / HEADS)
        usual = {"context": 8, "hidden": hidden, "layers": 2, "dropout": 0.0, "target": 0.95}
        found: dict[str, Any] = {
            name: value if getattr(self, name) is None else getattr(self, name)
            for name, value in (_TEXTBOOK if self.textbook else usual).items()
        }
        found["context"] = min(found["context"], training.data.horizon)
        ours = {"returns centred and clamped": True, "stride": stride(found["context"])}
        found |= _PLAIN if self.textbook else ours
        return found | {"gradient steps": self.steps or round(_STEPS * growth)}

    def _fit(self, training: Training) -> TransformerPolicy:
        data, settings, by_stage = training.data, self._settings(training), self.feedback == "stage"
        # A censored patient's return is unknown, so those who were followed stand for them.
        weights = training.carry.prod(dim=0)
        followed = training.mask & (weights > 0)
        to_go = data._arrays().paid_rewards(self.feedback).T.flip(0).cumsum(dim=0).flip(0)
        target = np.quantile(
            data.outcome, settings["target"], weights=weights.numpy(), method="inverted_cdf"
        )
        levels = (to_go * followed).sum(dim=1) / followed.sum(dim=1).clamp(min=1)
        levels *= settings["returns centred and clamped"]
        standard = (to_go - levels[:, None]) * training.outcome_scale * followed
        inputs = training.features.stacked()
        if data.allowed is not None:
            inputs = torch.cat([inputs, data.allowed.transpose(0, 1)], dim=2)
        columns = {
            "observations": inputs,
            "actions": training.actions[..., None],
            "returns_to_go": standard[..., None],
            "timesteps": torch.arange(1, data.horizon + 1)[:, None] * followed,
            "masks": followed,
        }
        returns = torch.stack([levels, standard.amin(dim=1), standard.amax(dim=1)], 1)
        if not settings["returns centred and clamped"]:
            returns[:, 1:] = torch.tensor([-torch.inf, torch.inf])
        published = DecisionTransformer(textbook=True, steps=self.steps)._settings(training)
        training.info |= with_departures(settings, published) | {"target return": float(target)}
        kept = ("context", "layers", "stride") if self.textbook else ("context", "layers")

        def policy(transformer: Any) -> TransformerPolicy:
            tensors = {_plain_name(name): part for name, part in transformer.named_parameters()}
            return training.policy(
                TransformerPolicy,
                tensors | {"returns": returns},
                **{name: settings[name] for name in kept},
                target=float(target),
                return_scale=training.outcome_scale,
                sees_masks=data.allowed is not None,
                sees_rewards=by_stage,
            )

        checkpoints = training.checkpoints.through(policy)
        return policy(self._train(columns, weights, data.arms, settings, checkpoints))

    def _train(
        self,
        columns: dict[str, Tensor],
        weights: Tensor,
        arms: int,
        settings: dict[str, Any],
        checkpoints: Checkpoints,
    ) -> Any:
        """d3rlpy's transformer, trained on the same windows of stages as the policy will see."""
        context, steps, present = settings["context"], settings["gradient steps"], columns["masks"]
        starts = torch.arange(
            0, max(len(present) - context, 0) + settings["stride"], settings["stride"]
        )
        starts = starts[: 1 if len(present) <= context else None]
        which, patients = present[starts].nonzero().T
        padded = {
            name: torch.cat(
                [x * present.view(*present.shape, *[1] * (x.ndim - 2)), 0 * x[:context]]
            )
            for name, x in columns.items()
        }
        count, seed = max(1, self.batch_size // context), derive_seed(self.seed, "d3rlpy")
        filled = float(padded["masks"].unfold(0, context, 1)[starts].sum()) / len(patients)
        with quiet_d3rlpy() as d3rlpy, borrowed_global_rng(seed):
            algorithm = d3rlpy.algos.DiscreteDecisionTransformerConfig(
                learning_rate=self.learning_rate,
                optim_factory=d3rlpy.optimizers.GPTAdamWFactory(weight_decay=self.weight_decay),
                encoder_factory=d3rlpy.models.VectorEncoderFactory(
                    [settings["hidden"]], exclude_last_activation=True
                ),
                position_encoding_type=d3rlpy.PositionEncodingType.SIMPLE,
                context_size=context,
                max_timestep=len(present),
                num_heads=HEADS,
                num_layers=settings["layers"],
                warmup_tokens=round(_WARM_UP * steps * count * filled),
                final_tokens=round(steps * count * filled),
                **{f"{part}_dropout": settings["dropout"] for part in ("attn", "resid", "embed")},
            ).create(str(resolve_device(self.device)))
            algorithm.create_impl(tuple(columns["observations"].shape[2:]), arms)
            algorithm.impl.compute_loss = functools.partial(
                _loss, algorithm.impl.modules.transformer
            )
            draws = torch.multinomial(weights[patients], steps * count, replacement=True)
            for step, picks in enumerate(draws.split(count), start=1):
                cells = (starts[which[picks], None] + torch.arange(context), patients[picks, None])
                batch = {name: values[cells].float().numpy() for name, values in padded.items()}
                unused = dict.fromkeys(("rewards", "terminals"), batch["returns_to_go"])
                algorithm.update(
                    d3rlpy.dataset.TrajectoryMiniBatch(**batch, **unused, length=context)
                )
                checkpoints.offer(step, steps, lambda: algorithm.impl.modules.transformer)
        return algorithm.impl.modules.transformer


def _loss(transformer: Any, batch: Any) -> Tensor:
    """The cross-entropy of the stages that happened. d3rlpy's own also counts the padding."""
    inputs = (batch.observations, batch.actions, batch.returns_to_go, batch.timesteps)
    _, logits = transformer(*inputs, 1 - batch.masks)
    happened = batch.masks > 0
    return cross_entropy(logits[happened], batch.actions[happened][:, 0].long())


def _plain_name(name: str) -> str:
    """d3rlpy's name of a tensor, as the policy file has it."""
    parts = (part.lstrip("_") for part in name.split("."))
    return ".".join(part for part in parts if part not in ("gpt2", "transformer"))
