"""Tallies of the episodes of an environment that is stepped through its wrappers."""

import math

import torch
from torch import Tensor

from stagewise.core.doses import Doses
from stagewise.core.masks import has_choice, pick
from stagewise.envs.stepped.environment import Stepped
from stagewise.envs.stepped.rollout import Actor, Oracle, Taken, episodes
from stagewise.evaluation.rollouts.engines import Engine
from stagewise.evaluation.rollouts.tally import Counts, Sums, Tally

_BLOCK = 16  # episodes, or the next multiple of the lanes


def stepped(
    env: Stepped, actor: Actor | Oracle, patients: int, seed: int, compares: bool = False
) -> Engine:
    """With `compares`, it also counts how near the patients' treatments were to the oracle's."""
    lanes, horizon = env.lanes.count, env.simulator.horizon
    size = lanes * math.ceil(_BLOCK / lanes)

    def run(block: int) -> Tally:
        start, end = block * size, min((block + 1) * size, patients)
        sums = torch.zeros(len(Sums._fields), size, dtype=torch.float64)
        counts = torch.zeros(len(Counts._fields), horizon, dtype=torch.float64)
        measures: dict[str, Tensor] = {}
        for first in range(start, end, lanes):
            rows = slice(first - start, first - start + lanes)
            for taken in episodes(env, actor, patients, seed, first, compares):
                if isinstance(actor, Oracle):
                    actor.verify(taken.running)
                sums[0, rows] += taken.reward.where(taken.running, 0)
                for name, values in taken.measures.items():
                    totals = measures.setdefault(name, torch.zeros(size))
                    totals[rows] += values.where(taken.running, 0)
                if compares:
                    counts[:, min(taken.seen.stage, horizon - 1)] += _counts(env, taken)
        own = {name: totals[: end - start] for name, totals in measures.items()}
        return Tally(Sums(*sums[:, : end - start]), Counts(*counts), own)

    return Engine(run, size, parallel=False)


def _counts(env: Stepped, taken: Taken) -> Tensor:
    """One step's `Counts`. Without the oracle's actions, no decision counts as made."""
    picked, allowed, real = taken.picked, taken.seen.allowed, taken.running
    right = distance = forbidden = torch.zeros(len(picked))
    if isinstance(env.actions, Doses):
        forbidden = (env.actions.clip(picked) != picked).any(dim=1)
    elif allowed is not None:
        forbidden, real = ~pick(allowed, picked), real & has_choice(allowed)
    if taken.best is None or env.patients is None:
        real = torch.zeros_like(real)
    elif env.simulator.doses:
        distance = (env.patients.given() - taken.best).abs().mean(dim=1)
    else:
        right = (env.patients.given() == taken.best) & ~forbidden.bool()
    parts = Counts(right * real, distance * real, made=real, forbidden=forbidden * taken.running)
    return torch.stack([part.double() for part in parts]).sum(dim=1)
