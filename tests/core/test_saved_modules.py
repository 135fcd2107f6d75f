"""Whatever a module is and however it was saved, it does what a plain loop does or is refused."""

import io

import pytest
import torch
from helpers import simulator
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import Tensor, nn

from stagewise.core import StagewiseError, as_policy
from stagewise.offline_data import collect

pytestmark = pytest.mark.filterwarnings("ignore")  # torch's own, about its ways of saving
LOG = collect(simulator("smooth", horizon=4, covariates=3), 40, "uniform", seed=1)
EPISODES = torch.from_numpy(LOG.to_transitions()["observations"]).view(40, 4, 9)


class Plain(nn.Module):
    sequence = None

    def __init__(self):
        super().__init__()
        self.layer, self.head = nn.Linear(9, 8), nn.Linear(8, 2, bias=False)

    def forward(self, rows):
        return self.head(self.layer(rows).tanh()).softmax(dim=1)


class Recurrent(Plain):
    sequence = "batch_first"

    def __init__(self):
        super().__init__()
        self.layer = nn.GRU(9, 8, batch_first=self.sequence == "batch_first")

    def forward(self, stages):
        return self.head(self.layer(stages)[0])


class TimeFirst(Recurrent):
    sequence = "time_first"


class TakesRowsToo(Recurrent):
    def forward(self, stages):
        return self.head(self.layer(stages.view(stages.shape[0], -1, 9))[0][:, -1])


class Attention(Plain):
    sequence = "batch_first"

    def forward(self, stages):
        keys = self.layer(stages)
        return self.head((keys @ keys.transpose(-1, -2) / 50).softmax(dim=-1).flip(-1) @ keys)


class PoolsOnePatient(Plain):
    sequence = "unbatched"

    def forward(self, stages):
        return self.head(self.layer(stages).mean(dim=0, keepdim=True))


class LogitOfEachStage(Plain):
    sequence = "batch_first"

    def forward(self, stages):
        return (self.head(self.layer(stages).cumsum(dim=-2))[..., 0] > 0).long()


def laid_out(kind, stages):
    """One patient's `[stages, size]`, as the module takes them."""
    axes = {None: stages[-1:], "batch_first": stages[None], "time_first": stages[:, None]}
    return axes.get(kind.sequence, stages)


def saved(module, way):
    example, file = laid_out(module, EPISODES[0, :3]), io.BytesIO()
    if way == "exported":
        example = example if module.sequence else EPISODES[0]
        example = example if example.ndim == 2 else EPISODES[:3, :3].contiguous()
        free = dict.fromkeys(range(example.ndim - 1), torch.export.Dim.AUTO)
        return torch.export.export(module, (example,), dynamic_shapes=(free,)).module()
    if way == "as it is":
        return module
    script = torch.jit.script(module) if way == "scripted" else torch.jit.trace(module, example)
    torch.jit.save(torch.jit.freeze(script) if way == "frozen" else script, file)
    file.seek(0)
    return torch.jit.load(file)


def plain_loop(module, shown):
    def choice(stages):
        output = module(laid_out(module, shown(stages)))
        return output.reshape(-1, 2)[-1].argmax() if output.is_floating_point() else output[0, -1]

    return torch.tensor([[choice(episode[: t + 1]) for t in range(4)] for episode in EPISODES])


def stirred(kind, seed):
    torch.manual_seed(seed)
    module = kind().eval()
    for name, parameter in module.named_parameters():
        parameter.data *= 4 * ("bias" not in name)
    return module


WAYS = ["as it is", "scripted", "traced", "frozen"]
KINDS = [Plain, Recurrent, TimeFirst, TakesRowsToo, Attention, PoolsOnePatient, LogitOfEachStage]


@pytest.mark.parametrize(
    ("kind", "way"),
    [(kind, way) for kind in KINDS for way in WAYS]
    + [(kind, "exported") for kind in (Plain, Attention, PoolsOnePatient)],
)
@settings(max_examples=2)
@given(seed=st.integers(0, 99))
def test_a_module_is_run_as_it_was_meant_once_the_user_says_how(kind, way, seed):
    module = stirred(kind, seed)
    expected, reloaded = plain_loop(module, lambda stages: stages), saved(module, way)
    if kind.sequence:
        assert not expected.equal(plain_loop(module, lambda stages: stages[-1:]))
        with pytest.raises(StagewiseError, match=kind.sequence):
            as_policy(reloaded).recommend(LOG)
    assert as_policy(reloaded, sequence=kind.sequence).recommend(LOG).equal(expected)


def test_a_wrong_statement_is_refused():
    for kind, wrong in ((Recurrent, "time_first"), (TimeFirst, "batch_first")):
        with pytest.raises(StagewiseError, match="mixes the patients"):
            as_policy(stirred(kind, 0), sequence=wrong).recommend(LOG)
    with pytest.raises(StagewiseError, match="for torch modules"):
        as_policy(lambda seen: 0, sequence="batch_first")


class Cell(Plain):
    def __init__(self):
        super().__init__()
        self.layer = nn.GRUCell(9, 8)

    def forward(self, rows: Tensor, state: Tensor | None = None):
        state = self.layer(rows, state)
        return self.head(state), state


@pytest.mark.parametrize("is_traced", [False, True])
def test_a_module_that_returns_its_state_is_given_it_back(is_traced):
    module, state, expected = stirred(Cell, 0), None, []
    for rows in EPISODES.unbind(dim=1):
        scores, state = module(rows, state)
        expected.append(scores.argmax(dim=1))
    module = torch.jit.trace(module, (rows, state)) if is_traced else module
    with pytest.raises(StagewiseError, match="state=True"):
        as_policy(module).recommend(LOG)
    first = (lambda patients: torch.zeros(patients, 8)) if is_traced else True
    assert as_policy(module, state=first).recommend(LOG).equal(torch.stack(expected, dim=1))


@pytest.mark.parametrize("way", [*WAYS, "exported"])
def test_one_number_is_a_probability_or_a_logit_by_the_operation_that_gave_it(way):
    torch.manual_seed(0)
    logit = nn.Linear(9, 1, bias=False)
    for module in (nn.Sequential(logit), nn.Sequential(logit, nn.Sigmoid())):
        module.sequence = None
        found = as_policy(saved(module.eval(), way), stochastic=True).probabilities(LOG)
        assert found[..., 1].float().allclose(logit(EPISODES)[..., 0].sigmoid(), atol=1e-5)


def test_a_memory_that_only_negative_numbers_show_is_found_before_one_patient_is_treated():
    class Warned(nn.Module):
        def forward(self, stages):
            return (stages[..., 0].cummin(dim=-1).values < -5).long()

    with pytest.raises(StagewiseError, match="mixes the patients"):
        as_policy(Warned()).recommend(LOG[:1])


def test_a_module_that_draws_its_treatments_is_not_taken_to_mix_patients():
    class Draws(Plain):
        def forward(self, rows):
            return torch.distributions.Categorical(super().forward(rows)).sample()

    assert as_policy(Draws()).recommend(LOG).unique().tolist() == [0, 1]
