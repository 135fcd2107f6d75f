import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from stagewise.core.kernels.counter_noise import CounterNoise, as_word, threefry, to_normals


def words(*numbers):
    return torch.tensor(numbers).to(torch.int32)


def noise(patients, seed=0, stage=0, first=0):
    numbers = torch.arange(first, first + patients, dtype=torch.int32)
    return CounterNoise(torch.full_like(numbers, as_word(seed)), numbers, stage)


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


def test_a_stage_s_words_are_those_of_sfc32_in_plain_integers():
    halves = [threefry(words(7, 3), words(5), words(half)) for half in (0, 1)]
    a, b, c, counter = (int(half[word]) % 2**32 for word in (0, 1) for half in halves)
    expected = []
    for _ in range(12):
        expected.append(word := (a + b + counter) % 2**32)
        a, b, c = b ^ (b >> 9), 9 * c % 2**32, ((c << 21 | c >> 11) + word) % 2**32
        counter += 1
    drawn = noise(1, seed=7, stage=3, first=5).uniform(1, 12)[0] * 2**24
    assert drawn.tolist() == [word % 2**24 for word in expected]


def test_any_three_draws_in_a_row_are_independent():
    eighths = (8 * noise(200_000).uniform(200_000, 8)).long()
    for first in range(6):
        cells = eighths[:, first : first + 3] @ torch.tensor([64, 8, 1])
        assert stats.chisquare(torch.bincount(cells, minlength=512)).pvalue > 1e-3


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


@pytest.mark.parametrize("key", ["seed", "patient", "stage", "slot", "word", "far slot"])
def test_draws_are_independent_across_each_key(key):
    count, stream = 100_000, noise(100_000)
    first, twin = stream.normal(count, 2).T
    second = {
        "seed": lambda: noise(count, seed=1).normal(count),
        "patient": lambda: noise(count, first=1).normal(count),
        "stage": lambda: noise(count, stage=1).normal(count),
        "slot": lambda: stream.normal(count),
        "word": lambda: twin,
        "far slot": lambda: stream.normal(count, 10)[:, 9],
    }[key]()
    tenths = [(10 * torch.special.ndtr(one)).long().clamp(max=9) for one in (first, second)]
    table = torch.bincount(10 * tenths[0] + tenths[1], minlength=100)
    assert stats.chisquare(table).pvalue > 1e-3


@given(st.integers(0, 2**32 - 1), st.integers(1, 30), st.integers(1, 12))
def test_a_patient_s_draws_do_not_depend_on_the_block(seed, cut, p):
    def drawn(stream, count):
        return torch.column_stack(
            [stream.uniform(count), stream.normal(count, p), stream.uniform(count, 2)]
        )

    parts = [
        drawn(noise(cut, seed, 3), cut),
        drawn(noise(31 - cut, seed, 3, cut), 31 - cut),
    ]
    assert torch.allclose(torch.cat(parts), drawn(noise(31, seed, 3), 31), atol=1e-6)
