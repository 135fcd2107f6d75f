"""Each scalar rule, against the torch operation that it stands for."""

import math

import pytest
import torch
from kernel_checks import FUNCTIONS, assert_function_is_torch_s, compiled
from torch.nn import functional

from stagewise.core.kernels import cpu, elementwise, indexing, reductions, tracing

_GENERATOR = torch.Generator().manual_seed(0)
X, Y = 3 * torch.randn(2, 101, 6, generator=_GENERATOR)
K = torch.randint(6, (101, 2), generator=_GENERATOR)
TABLE = torch.randn(6, 6, 8, generator=_GENERATOR)
EDGES = torch.tensor([-2.0, -1, -1, 0, 0.5, 1, 3])
SPECIAL = torch.tensor([0, -0.0, 1, -1, 2, -3, 0.5, -2.5, math.inf, -math.inf, math.nan])


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_is_torch_s_over_the_whole_range_of_floats(name):
    assert_function_is_torch_s(name)


@pytest.mark.parametrize(
    "function",
    [
        *(torch.maximum, torch.minimum, torch.pow, torch.div, torch.lt, torch.ge, torch.ne),
        lambda x, y: (x.clamp(-1, 1), x.clamp(min=y), x.relu(), x.sign(), x.nan_to_num()),
        lambda x, y: (x.isnan(), x.isinf(), x.isfinite(), x.bool(), x**3, x**-2, x**1.5),
        lambda x, y: [torch.stack([x, y], 1).max(1), torch.stack([x, y], 1).argmin(1)],
    ],
)
def test_infinities_and_nan_go_through_as_in_torch(function):
    x, y = torch.cartesian_prod(SPECIAL, SPECIAL).T

    def plain(x, y):
        return torch.utils._pytree.tree_leaves(function(x, y))

    torch.testing.assert_close(compiled(plain, x, y), plain(x, y), equal_nan=True)


def test_a_long_kernel_is_cut_into_blocks_that_llvm_compiles_quickly(monkeypatch):
    def chain(x):
        for _ in range(1200):
            x = x * 0.999 + 0.001
        return x

    texts, bind = [], cpu.bind
    monkeypatch.setattr(cpu, "bind", lambda text, *rest: texts.append(text) or bind(text, *rest))
    torch.testing.assert_close(compiled(chain, X[:, 0]), chain(X[:, 0]), rtol=1e-3, atol=1e-3)
    lengths = [block.count("\n") for block in texts[0].split(":\n")]
    assert sum(lengths) > 1200 and max(lengths) < 1010


def in_place(x, y, k):
    z = x.clone()
    z[:, 1:3] += y[:, :2]
    z.T[0].mul_(2).gt_(1)
    z[z > 4] = -1
    z[torch.arange(len(z)), k[:, 0]] = y[:, 0]
    z[:, 4].zero_()
    z[:, 5].fill_(y[0, 0] * 0 + 2)
    total = torch.ones(len(x), 6)
    total[:, 2:] -= z[:, :4]
    return z, total


def whole(x, y, k):
    a, b = (10 * x).long(), (10 * y).int() | 1
    rounded = (a // b, a % b, a.fmod(b), a.div(b, rounding_mode="trunc"), a / b)
    bits = (a & b, a | b, a ^ b, ~a, a << 3, a >> 2, x.view(torch.int32), a.to(torch.uint8) > 9)
    return *rounded, *bits, a.abs(), -a, a**2, a.sign(), a.double() / 3, a.short().float()


OPERATIONS = {
    "arithmetic": lambda x, y, k: (
        *(x.add(y, alpha=2), x.sub(y, alpha=3), 1 - x, x * k[:, :1], x / 3, 2 / x, x.lerp(y, x)),
        *(x.addcmul(y, x, value=2), x.addcdiv(y, x, value=2), x.round(decimals=1), x % y, x // y),
        *(x.abs() ** y, 2**x, x.abs().log10(), x.clamp_min(1), x.clamp_max(y), x.fmod(2)),
    ),
    "whole numbers": whole,
    "logic": lambda x, y, k: (
        *(
            (x > 0) + (y <= 0),
            (x > 0) * (y > 0),
            x.logical_and(k[:, :1]),
            (x > 1).logical_or(y > 1),
        ),
        *((x > 0).logical_xor(y > 0), k.logical_not(), k == 2, k < 2.5, (x > 0) > (y > 0)),
        *(x.where(y > 0, 2), x.masked_fill(y > 0, 3)),
    ),
    "reductions": lambda x, y, k: (
        *(
            x.sum(1),
            (x > 0).sum(1),
            x.mean(1, True),
            x.prod(1),
            x.amax(1),
            x.amin(-1),
            x.norm(dim=1),
        ),
        *((x > 2).any(1), (x > -4).all(1), x.argmax(1), *k.min(1), x.view(-1, 2, 3).sum((1, 2))),
        *(x.cumsum(1), x.view(-1, 2, 3).cumprod(1), x.softmax(1), x.view(-1, 2, 3).softmax(1)),
    ),
    "products": lambda x, y, k: (
        *(x @ TABLE[0], x @ TABLE[0, :, 0], x.view(-1, 2, 3) @ y.view(-1, 3, 2)),
        y[:, 0].addmv(x, TABLE[1, :, 1], beta=2, alpha=3),
        functional.linear(x, TABLE[0].T, TABLE[1, 0]),
        torch.baddbmm(x[:, :1, None], x[:, None], y[:, :, None]),
        functional.embedding_bag(k, TABLE[0], mode="sum", per_sample_weights=x[:, :2]),
    ),
    "indexing": lambda x, y, k: (
        *(TABLE[k[:, 0]], TABLE[k[:, 0], k[:, 1] - 6], TABLE[k[:, 0], :, k[:, 1]]),
        *(TABLE[:, k[:, 0]].movedim(1, 0), TABLE[0].index_select(0, k[:, 1]).gather(1, k)),
        *(x.gather(1, k), x[:, [3, 0, -1]], x[torch.arange(len(x)), k[:, 0]]),
        *(x.scatter(1, k[:, :1], 7.0), x.scatter_add(1, k, y), functional.one_hot(k[:, 0], 6)),
        *(torch.searchsorted(EDGES, x.round()), torch.bucketize(x.round(), EDGES, right=True)),
    ),
    "moves": lambda x, y, k: (
        *(torch.cat([x, k], 1), torch.stack([x, y], 2), x.repeat(1, 2), x.flip(1), x.roll(2, 1)),
        *(functional.pad(x, (1, 2), value=4), x.view(-1, 2, 3).tril(), x.view(-1, 2, 3).triu()),
        *(x[:, ::2], x.view(-1, 2, 3).mT.reshape(-1, 6), x[:, :1].expand(-1, 4), x.diff(dim=1)),
    ),
    "in place": in_place,
    "those that torch writes in others": lambda x, y, k: (
        *(functional.softplus(x), functional.elu(x), functional.gelu(x), functional.silu(x)),
        *(
            x.log_softmax(1),
            x.logsumexp(1),
            functional.embedding(k, TABLE[0]),
            x.sigmoid().logit(1e-3),
        ),
        *(x.std(1), x.var(1), x.tan().atan(), functional.normalize(x)),
    ),
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_operations_give_what_torch_does(name):
    found, expected = compiled(OPERATIONS[name], X, Y, K), OPERATIONS[name](X, Y, K)
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-4)


def test_those_tests_reach_every_rule(monkeypatch):
    reached, nodes = set(FUNCTIONS), tracing.Tracer._nodes
    monkeypatch.setattr(
        tracing.Tracer, "_nodes", lambda *a: reached.add(tracing._name_of(a[1])) or nodes(*a)
    )

    def others(x, y, k):
        special = (x.maximum(y), x.minimum(y), x.relu(), x.nan_to_num(), x.isnan(), x.isinf())
        return (
            *special,
            x >= y,
            x != y,
            x.argmin(1),
            x.max(1)[0],
            x.clamp(0, 1),
            (x[0] @ y[0]).expand(len(x)),
        )

    for function in (*OPERATIONS.values(), others):
        compiled(function, X[:1], Y[:1], K[:1])
    rules = {*elementwise.ARITHMETIC, *elementwise.TESTS, *reductions.RULES, *indexing.RULES}
    assert (rules | indexing.MOVES) - reached <= {"_embedding_bag"}  # which gradients would take


def test_no_divisor_of_whole_numbers_stops_the_process():
    a, b = torch.full((259,), -(2**63)), torch.tensor([2] * 256 + [0, -1, 1])
    assert compiled(lambda a, b: a // b, a, b)[-1] == -(2**63)


def test_an_index_out_of_range_stays_within_its_table():
    wild = torch.tensor([1.0] * 256 + [1e9, -1e9, math.inf, math.nan])
    assert set(compiled(lambda x: EDGES[x.long()], wild).tolist()) <= set(EDGES.tolist())
