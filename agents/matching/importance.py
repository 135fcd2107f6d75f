"""Two ways for SWL to learn how much each stage matters."""

import itertools
import math

import torch
from torch import Tensor

from stagewise.agents.base import Training
from stagewise.agents.policies.layers import Tensors, init_layers, init_lstm, lstm
from stagewise.core.seeding import Noise, assign_folds, derive_seed

_BATCH = 500  # most patients in a step of the attention network


def contrast_weights(training: Training, shared: bool) -> Tensor:
    """Weights proportional to what following a pilot rule gains at each stage.

    The pilot is the linear contrast of the outcome, with each patient left out of the rule that
    scores them, so that noise earns a stage no weight. A shared pilot is refitted with the weights.
    """
    inputs = training.features.current
    inputs = torch.cat([inputs, training.mask[:, :, None]], dim=2)
    returns = training.centred(training.returns)
    pulls = inputs * (returns * training.surprises)[:, :, None]  # each patient's part of the rule
    weights = torch.full((len(inputs),), 1 / len(inputs), dtype=torch.float64)
    for _ in range(5 if shared else 1):
        own = (pulls * weights[:, None, None]).sum(dim=0, keepdim=True) if shared else pulls
        scores = (inputs * (own.sum(dim=1, keepdim=True) - own)).sum(dim=2)
        spread = (scores.square().sum(dim=1) / training.patients).sqrt().clamp(min=1e-12)
        followed = training.surprises * (2 * scores / spread[:, None]).tanh()
        gram = followed @ followed.T + torch.eye(len(inputs))
        if training.info["feedback"] == "stage":
            gains = (followed * returns).sum(dim=1) / gram.diagonal()
        else:  # regressing on all stages at once takes the others' effects out of the noise
            gains = torch.linalg.solve(gram, followed @ training.outcome)
        weights = gains.clamp(min=0) + 0.1 / math.sqrt(len(training.data))  # never quite zero
        weights /= weights.sum()
    return weights


def attention_weights(
    training: Training, inputs: Tensor, hidden: int, steps: int, tolerance: float, seed: int
) -> tuple[Tensor, Tensors]:
    """The paper's weights and LSTM, from the fit of R = sum_t FC(w_t LSTM(H_t), A_t).

    All stages share FC and it has no biases, or it would absorb the weights. It is given the
    current treatment, which line 5 of Algorithm 1 leaves out, by having one output for each.
    """
    stages, patients, width = inputs.shape
    noise = Noise(derive_seed(seed, "attention"))
    (first, _), (last, _) = init_layers(1, [hidden, hidden, 2], noise)
    start = init_lstm(width, hidden, noise) | {"first": first, "last": 0.1 * last}
    start |= {"scores": torch.ones(stages), "level": torch.zeros(())}
    tensors = {name: value.to(inputs.device).requires_grad_() for name, value in start.items()}
    outcome, signs, mask = (
        value.float().to(inputs.device)
        for value in (training.outcome, training.signs, training.mask)
    )
    optimizer = torch.optim.Adam(list(tensors.values()), lr=0.04)
    batches = assign_folds(patients, math.ceil(patients / _BATCH), seed)
    rows = [(batches == batch).nonzero()[:, 0].to(inputs.device) for batch in batches.unique()]
    previous = math.inf
    for batch in itertools.islice(itertools.cycle(rows), steps):
        weights = tensors["scores"].abs().softmax(dim=0)
        weighted = stages * weights[:, None, None] * lstm(tensors, inputs[:, batch])
        main, effect = ((weighted @ tensors["first"]).relu() @ tensors["last"]).unbind(dim=2)
        fitted = tensors["level"] + (main * mask[:, batch] + effect * signs[:, batch]).sum(dim=0)
        size = sum(tensors[name].square().sum() for name in ("lstm.weight", "first", "last"))
        loss = (outcome[batch] - fitted).square().mean() + 8 / patients * size
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        if tolerance and abs(previous - (previous := loss.item())) <= tolerance:
            break
    encoder = {name: tensors[name].detach() for name in ("lstm.weight", "lstm.bias")}
    return tensors["scores"].detach().cpu().double().abs().softmax(dim=0), encoder
