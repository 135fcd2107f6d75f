"""The fixed regimes that a design embeds."""

from typing import Any

import torch
from torch import Tensor

from stagewise.core.masks import has_choice
from stagewise.core.observation import Observation
from stagewise.core.policy import Policy
from stagewise.offline_data import Dataset

MOST = 16
_FEWEST = 10  # patients whose records all end after the same treatments, for that to be by design
Sequence = tuple[int | None, ...]  # None where nobody who followed it so far had a choice


class Fixed(Policy):
    """One treatment for each stage. A patient who may not have it gets what is allowed."""

    _trusted = True

    def __init__(self, sequence: Sequence) -> None:
        self._sequence = sequence

    def describe(self, data: Dataset) -> str:
        """In words."""
        names = [data.labels[arm] for arm in self._sequence if arm is not None]
        said = f"give {', then '.join(names)}"
        if len(set(names)) == 1 and len(names) == len(self._sequence):
            said = f"give everyone {names[0]}" + (" at every stage" if len(names) > 1 else "")
        given = self.probabilities(data).argmax(dim=2)
        for stage, arm in enumerate(self._sequence):
            if arm is not None and (given[data.mask[:, stage], stage] != arm).any():
                return f"{said}, wherever that is on offer"
        return said

    def act(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        return torch.full_like(
            observation.last_action, self._sequence[observation.stage] or 0
        ), None


def embedded(data: Dataset) -> dict[str, Fixed]:
    """Each sequence that the design allows, or if there are too many, each treatment throughout."""
    available = data.available()
    decided = has_choice(available)
    options = [
        available[decided[:, t], t].any(dim=0).nonzero()[:, 0].tolist() for t in range(data.horizon)
    ]
    paths: list[tuple[Sequence, Tensor]] = [((), torch.ones(len(data), dtype=torch.bool))]
    for stage in range(data.horizon):
        longer: list[tuple[Sequence, Tensor]] = []
        for sequence, followed in paths:
            deciding = followed & decided[:, stage]
            arms = available[deciding, stage].any(dim=0).nonzero()[:, 0].tolist()
            if _has_ended(sequence, followed, data):
                arms = list(sequence[-1:])
            elif not deciding.any() and (data.allowed is None or not followed.any()):
                arms = options[stage]  # nobody came this way, by chance rather than by design
            given = data.actions[followed & data.mask[:, stage], stage].unique().tolist()
            if not arms and given == list(sequence[-1:]):
                arms = given  # the design keeps them on their treatment
            for arm in arms or [None]:
                agrees = ~decided[:, stage] | (
                    data.actions[:, stage] == (-1 if arm is None else arm)
                )
                longer.append(((*sequence, arm), followed & agrees))
        if len(paths := longer) > MOST:
            everywhere = [
                arm for arm in range(data.arms) if _is_on_offer(arm, data, decided, options)
            ]
            paths = [((arm,) * data.horizon, followed) for arm in everywhere]
            break
    ordered = sorted((sequence for sequence, _ in paths), key=lambda s: len({*s} - {None}) > 1)
    return {_name(sequence, data.labels): Fixed(sequence) for sequence in ordered}


def _is_on_offer(arm: int, data: Dataset, decided: Tensor, options: list[list[int]]) -> bool:
    """Whether a treatment is an option at every stage that giving it throughout reaches."""
    others = decided & (data.actions != arm)
    reached = (data.mask & (others.cumsum(dim=1) - others.long() == 0)).any(dim=0)
    offered = [arm in own for own, counts in zip(options, reached, strict=True) if own and counts]
    return all(offered)


def _has_ended(sequence: Sequence, followed: Tensor, data: Dataset) -> bool:
    """Whether every record that follows these treatments ends within them, and not by chance."""
    lengths = data.lengths[followed]
    if not len(lengths) or lengths.max() > len(sequence):
        return False
    return bool((lengths == lengths.max()).sum() >= _FEWEST)


def _name(sequence: Sequence, labels: tuple[str, ...]) -> str:
    names = [labels[arm] for arm in sequence if arm is not None]
    if len(set(names)) == 1 and len(names) == len(sequence):
        return f"always {names[0]}"
    return " then ".join(names) or "no decision"
