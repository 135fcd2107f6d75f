import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from stagewise.core.compiling.counter_noise import CounterNoise, as_word, threefry, to_normals
from stagewise.core.devices import CPU


def words(*numbers):
    return torch.tensor(numbers).to(torch.int32)


def noise(patients, seed=0, stage=0, first=0, expected=0):
    numbers = torch.arange(first, first + patients, dtype=torch.int32)
    return CounterNoise(as_word(seed, CPU), numbers, stage, expected)


@pytest.mark.parametrize(
    ("key", "counter", "answer"),
    [
        ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
        ((-1, -1), (-1, -1), (0x1CB996FC, 0xBB002BE7)),
        ((0x13198A2E, 0x03707344), (0x243F6A88, 0x85A308D3), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_threefry_gives_its_authors_known_answers(key, counter, answer):
    assert torch.stack(threefry(words(*key), *words(*counter))).equal(words(*answer))


def test_the_normals_are_box_and_muller_s_to_float32_s_precision_and_finite_at_the_ends():
    ends = [0, 1, -1, 2**31 - 1, -(2**31)]
    first, second = torch.cartesian_prod(*[words(*ends, *range(-(2**31), 2**31, 10**8 + 7))] * 2).T
    radius = np.sqrt(-2 * np.log((first.numpy() % np.int64(2**31) + 0.5) / 2**31))
    angle = np.pi * second.numpy() / 2**32
    expected = [np.where(first >= 0, 1, -1) * radius * np.cos(angle), radius * np.sin(angle)]
    assert np.allclose(torch.stack(to_normals(first, second)), expected, atol=3e-5)


def test_moments_and_tails():
    draws = noise(200_000).normal(200_000, 20).double().flatten().numpy()
    for power, (mean, variance) in enumerate([(0, 1), (1, 2), (0, 15), (3, 96)], start=1):
        assert abs((draws**power).mean() - mean) < 4 * np.sqrt(variance / len(draws))
    for edge in (2, 3, 4):
        for side in (draws > edge, draws < -edge):
            assert stats.binomtest(side.sum(), len(draws), stats.norm.sf(edge)).pvalue > 1e-3
    assert stats.kstest(draws[::8], "norm").pvalue > 1e-3
    assert stats.kstest(noise(100_000).uniform(100_000, 3).flatten(), "uniform").pvalue > 1e-3


@pytest.mark.parametrize("key", ["seed", "patient", "stage", "slot", "word", "wide slot"])
def test_draws_are_independent_across_each_key(key):
    count, stream = 100_000, noise(100_000)
    first, twin = stream.normal(count, 2).T
    second = {
        "seed": lambda: noise(count, seed=1).normal(count),
        "patient": lambda: noise(count, first=1).normal(count),
        "stage": lambda: noise(count, stage=1).normal(count),
        "slot": lambda: stream.normal(count),
        "word": lambda: twin,
        "wide slot": lambda: stream.normal(count, 10)[:, 0],
    }[key]()
    tenths = [(10 * torch.special.ndtr(one)).long().clamp(max=9) for one in (first, second)]
    table = torch.bincount(10 * tenths[0] + tenths[1], minlength=100)
    assert stats.chisquare(table).pvalue > 1e-3


@given(st.integers(0, 2**32 - 1), st.integers(1, 30), st.integers(0, 6), st.integers(1, 12))
def test_a_patient_s_draws_depend_on_neither_the_block_nor_what_was_expected(seed, cut, slots, p):
    def drawn(stream, count):
        return torch.column_stack(
            [stream.uniform(count), stream.normal(count, p), stream.uniform(count, 2)]
        )

    parts = [
        drawn(noise(cut, seed, 3, 0, slots), cut),
        drawn(noise(31 - cut, seed, 3, cut), 31 - cut),
    ]
    assert torch.allclose(torch.cat(parts), drawn(noise(31, seed, 3), 31), atol=1e-6)
