"""A Decision Transformer as a policy, which needs neither d3rlpy nor pickle."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import gelu, layer_norm, linear

from stagewise.agents.policies.fitted import FittedPolicy
from stagewise.core.observation import Observation

HEADS = 2
_TOKENS = 3  # of a stage: the return-to-go, the observation and the treatment


def stride(context: int) -> int:
    """The stages that a full window drops. Sliding by one would redo all of it at every stage."""
    return (context + 1) // 2


class _Memory(NamedTuple):
    to_go: Tensor  # [n] in the rewards' own units
    tokens: list[Tensor]  # those of the window, each [n, hidden]
    caches: list[list[Tensor]]  # by layer, each token's keys and values, [2, n, heads, size]


class TransformerPolicy(FittedPolicy):
    """Gives the treatment that is likeliest, given the history and the return that it asks for."""

    _kind = "transformer"

    def _outputs(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        stage, config, tensors = observation.stage, self._config, self._tensors
        features = self._features(observation, None)[0].float()
        if config["sees_masks"]:
            everything = torch.ones_like(features[:, :1]).expand(-1, self.arms)
            allowed = everything if observation.allowed is None else observation.allowed
            features = torch.cat([features, allowed], dim=1)
        to_go, tokens, caches = memory or (
            features.new_full((len(features),), config["target"]),
            [],
            [],
        )
        if observation.last_reward is not None:
            to_go = to_go - observation.last_reward
        # It asks for no more, and no less, than some logged patient still had to come.
        level, lowest, highest = tensors["returns"][stage].float()
        asked = ((to_go - level) * config["return_scale"]).clamp(lowest, highest)
        positions = tensors["position_encoding.embed.weight"]
        new = [
            self._linear("rtg_embed", asked[:, None]),
            self._linear("encoder.layers.0", features),
        ]
        tokens = [*tokens]
        if stage:
            given = tensors["action_embed.weight"].index_select(0, observation.last_action)
            tokens.append(given.tanh() + positions[stage])
        tokens += [token.tanh() + positions[stage + 1] for token in new]
        if len(tokens) > _TOKENS * config["context"]:
            tokens, caches = tokens[_TOKENS * config.get("stride", stride(config["context"])) :], []
        caches = [[*cache] for cache in caches] or [[] for _ in range(config["layers"])]
        for token in tokens[len(caches[0]) : -1]:
            self._read(token, caches, needs_output=False)
        last = self._norm("layer_norm", self._read(tokens[-1], caches, needs_output=True))
        return self._linear("output", last), _Memory(to_go, tokens, caches)

    def _read(self, x: Tensor, caches: list[list[Tensor]], needs_output: bool) -> Tensor:
        """Pass one token through the blocks, adding its keys and values to `caches`."""
        for layer, cache in enumerate(caches):
            normed = self._norm(f"{layer}.layer_norm1", x)

            def heads(part: str, layer: int = layer, normed: Tensor = normed) -> Tensor:
                return self._linear(f"{layer}.attention.{part}", normed).unflatten(1, (HEADS, -1))

            cache.append(torch.stack([heads("k"), heads("v")]))
            if layer + 1 == len(caches) and not needs_output:
                break
            query = heads("q") / (x.shape[1] // HEADS) ** 0.5
            weights = torch.stack([(query * key).sum(dim=2) for key, _ in cache]).softmax(dim=0)
            mixed = torch.zeros_like(query)
            for weight, (_, value) in zip(weights, cache, strict=True):
                mixed.addcmul_(weight[..., None], value)
            x = x + self._linear(f"{layer}.attention.proj", mixed.flatten(1))
            wide = self._linear(f"{layer}.mlp.l1", self._norm(f"{layer}.layer_norm2", x))
            x = x + self._linear(f"{layer}.mlp.l2", gelu(wide))
        return x

    def _linear(self, name: str, x: Tensor) -> Tensor:
        return linear(x, self._tensors[f"{name}.weight"], self._tensors.get(f"{name}.bias"))

    def _norm(self, name: str, x: Tensor) -> Tensor:
        weight, bias = (self._tensors[f"{name}.{part}"] for part in ("weight", "bias"))
        return layer_norm(x, weight.shape, weight, bias, eps=0.003)  # d3rlpy's
