"""Two ways for SWL to learn how much each stage matters."""

import itertools
import math

import torch
from torch import Tensor

from stagewise.agents.history import prognosis
from stagewise.agents.policies.layers import Tensors, init_layers, init_lstm, lstm, passing_lstm
from stagewise.agents.steps import descend
from stagewise.agents.training import Training
from stagewise.core.masks import only_allowed
from stagewise.core.seeding import Noise, assign_folds, derive_seed
from stagewise.offline_data.features import moments

_BATCH = 500  # most patients in a step of the attention network
_RATE = 0.04  # its learning rate
_ANCHORED = 30  # times the ridge of the other weights, on an LSTM that the rule reuses


def contrast_weights(training: Training, shared: bool) -> Tensor:
    """Weights proportional to what following a pilot rule gains at each stage.

    The pilot is the linear contrast of the outcome, with each patient left out of the rule that
    scores them, so that noise earns a stage no weight. A shared pilot is refitted with the weights.
    """
    inputs = torch.cat([training.features.current, training.mask[:, :, None]], dim=2)
    by_stage, centred_actions = training.info["feedback"] == "stage", training.innovations
    outcome = training.outcome - torch.from_numpy(prognosis(training))
    returns = training.centred(training.returns if by_stage else outcome * training.mask)
    pulls = (
        returns[:, :, None] * centred_actions
    )  # times its inputs, each patient's part of the rule
    rules, own = inputs.mT @ pulls, pulls * inputs.square().sum(dim=2, keepdim=True)
    deciders = training.decided.sum(dim=1).clamp(min=1)
    weights = torch.full((len(inputs),), 1 / len(inputs), dtype=torch.float64)
    for _ in range(5 if shared else 1):
        scores = inputs @ rules - own
        if shared:
            scores = inputs @ (rules * weights[:, None, None]).sum(dim=0)
            scores -= torch.einsum(
                "tnd,ndk->tnk",
                inputs,
                torch.einsum("tnd,tnk->ndk", inputs, pulls * weights[:, None, None]),
            )
        spread = (
            (scores.square().sum(dim=2).mul(training.decided).sum(dim=1) / deciders)
            .sqrt()
            .clamp(min=1e-12)
        )
        smooth = only_allowed(
            3 * scores / spread[:, None, None], training.available | ~training.mask[..., None]
        ).softmax(dim=2)
        followed = 2 * (centred_actions * smooth).sum(dim=2)
        gram = followed @ followed.T + torch.eye(len(inputs))
        if by_stage:
            gains = (followed * returns).sum(dim=1) / gram.diagonal()
        else:  # regressing on all stages at once takes the others' effects out of the noise
            gains = torch.linalg.solve(gram, followed @ outcome)
        weights = gains.clamp(min=0) + 0.1 / math.sqrt(len(training.data))  # never quite zero
        weights /= weights.sum()
    return weights


def attention_weights(
    training: Training, inputs: Tensor, hidden: int, steps: int, tolerance: float, reused: bool
) -> tuple[Tensor, Tensors]:
    """The paper's weights and LSTM, from the fit of R = sum_t FC(w_t LSTM(H_t), A_t).

    All stages share FC and it has no biases, or it would absorb the weights. It is given the
    current treatment, which line 5 of Algorithm 1 leaves out, by having one output for each. The
    weights are to follow effects, not prognosis: so R is what the covariates alone do not predict,
    and each output is centred over the treatments that the patient might have had.

    An LSTM that is `reused` by the rule starts out passing the current stage on whole, and is
    penalised for leaving that start. One number for each patient cannot teach it to keep what each
    stage's rule needs, and from a random start it would also learn the outcomes by heart.
    """
    (stages, patients, width), seed = inputs.shape, training._agent.seed
    hidden = max(hidden, width) if reused else hidden
    noise = Noise(derive_seed(seed, "attention"))
    (first, _), (last, _) = init_layers(1, [hidden, hidden, training.innovations.shape[2]], noise)
    start = passing_lstm(width, hidden) if reused else init_lstm(width, hidden, noise)
    anchor = start["lstm.weight"].to(inputs.device) * reused
    start |= {"first": first, "last": 0.1 * last}
    start |= {"scores": torch.ones(stages), "level": torch.zeros(())}
    tensors = {name: value.to(inputs.device).requires_grad_() for name, value in start.items()}
    outcome = training.outcome - torch.from_numpy(prognosis(training))
    outcome = (outcome * moments(outcome)[1]).float().to(inputs.device)
    centred_actions = (math.sqrt(2) * training.innovations).float().to(inputs.device)
    batches = assign_folds(patients, math.ceil(patients / _BATCH), seed)
    rows = [(batches == batch).nonzero()[:, 0].to(inputs.device) for batch in batches.unique()]
    in_turn = itertools.cycle(rows)

    def next_loss() -> Tensor:
        batch = next(in_turn)
        weights = tensors["scores"].abs().softmax(dim=0)
        weighted = stages * weights[:, None, None] * lstm(tensors, inputs[:, batch])
        effects = (weighted @ tensors["first"]).relu() @ tensors["last"]
        fitted = tensors["level"] + (effects * centred_actions[:, batch]).sum(dim=(0, 2))
        size = (_ANCHORED if reused else 1) * (tensors["lstm.weight"] - anchor).square().sum()
        size = size + tensors["first"].square().sum() + tensors["last"].square().sum()
        return (outcome[batch] - fitted).square().mean() + 8 / patients * size

    previous = math.inf
    for _, loss in descend(tensors.values(), next_loss, [_RATE] * steps):
        if tolerance:
            if abs(previous - loss.item()) <= tolerance:
                break
            previous = loss.item()
    encoder = {name: tensors[name].detach() for name in ("lstm.weight", "lstm.bias")}
    return tensors["scores"].detach().cpu().double().abs().softmax(dim=0), encoder
