"""A policy's decisions as a data frame, with the truth about each."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from stagewise.core.devices import CPU
from stagewise.core.distributions import median
from stagewise.core.masks import as_given
from stagewise.core.policy import Policy, as_probabilities, fitted_to
from stagewise.core.seeding import derive_seed
from stagewise.core.utilities.naming import unused_name
from stagewise.envs import Simulator
from stagewise.envs.discretized import Discretized
from stagewise.evaluation.diagnosis.coverage import (
    Behavior,
    LoggedChoices,
    is_familiar,
    least_covered,
)
from stagewise.evaluation.diagnosis.critics import Critic
from stagewise.evaluation.diagnosis.episodes import Stage, choices_of
from stagewise.evaluation.diagnosis.regrets import Regrets
from stagewise.offline_data import Dataset

Columns = dict[str, Tensor]
_OURS = (
    *("policy", "patient", "stage", "action", "best_action", "reward", "regret", "regret_stderr"),
    *("unavoidable_regret", "avoidable_regret", "coverage", "best_coverage", "familiar", "covered"),
    *("predicted_value", "true_value", "true_value_stderr"),
)


@dataclass(frozen=True)
class Layout:
    """The columns that a problem's covariates and treatments have.

    Attributes:
        covariates: their names. One that is also a column's of ours has a trailing `_`.
        actions: `action`, or with several doses one column for each.
        labels: the treatments' names, if they are arms.
    """

    covariates: tuple[str, ...]
    actions: tuple[str, ...]
    labels: tuple[str, ...]

    @classmethod
    def of(cls, simulator: Simulator) -> "Layout":
        """That of a problem."""
        doses = simulator.doses
        actions = [f"action {name}" for name in doses.names] if doses and doses.count > 1 else []
        taken, covariates = {*_OURS, *actions, *(f"best_{name}" for name in actions)}, []
        for name in simulator.covariate_names:
            covariates.append(unused_name(name, taken))
            taken.add(covariates[-1])
        return cls(
            tuple(covariates), tuple(actions or ["action"]), () if doses else simulator.labels
        )

    def treatments(self, given: Tensor, prefix: str = "") -> Columns:
        """The columns of `[rows]` arms or `[rows, d]` doses."""
        names = (prefix + name for name in self.actions)
        return dict(zip(names, given.reshape(len(given), -1).T, strict=True))

    def episodes(self, stages: list[Stage]) -> Columns:
        """What happened: the covariates, the treatments and the rewards."""
        patients = torch.arange(len(stages[0].reward))
        numbers = (torch.full_like(patients, stage.number + 1) for stage in stages)
        seen = rows_of(stages, (stage.before.state.seen for stage in stages))
        return {
            "patient": rows_of(stages, [patients] * len(stages)),
            "stage": rows_of(stages, numbers),
            **dict(zip(self.covariates, seen.T, strict=True)),
            **self.treatments(rows_of(stages, (stage.given for stage in stages))),
            "reward": rows_of(stages, (stage.reward for stage in stages)),
        }


def rows_of(stages: list[Stage], values: Iterable[Tensor]) -> Tensor:
    """The running patients' rows of each stage's `[n, ...]` values, stage after stage."""
    return torch.cat([own[stage.running] for stage, own in zip(stages, values, strict=True)])


def frame_of(blocks: Iterable[Columns]) -> Any:
    """Several blocks' rows, by patient and then by stage."""
    import pandas as pd

    frames, first = [], 0
    for columns in blocks:
        own = {k: (v.double() if v.is_floating_point() else v).numpy() for k, v in columns.items()}
        frames.append(pd.DataFrame(own | {"patient": own["patient"] + first}))
        first += int(own["patient"].max()) + 1
    return pd.concat(frames).sort_values("patient", kind="stable", ignore_index=True)


def treatments_of(policy: Policy, simulator: Simulator, stages: list[Stage]) -> Iterator[Tensor]:
    """At each stage, the one that another policy is likeliest to give."""
    for stage, choice in zip(stages, choices_of(policy, simulator, stages), strict=True):
        seen = simulator.stepper.state(stage.number, stage.before.state).observation
        if seen.doses:
            yield seen.doses.clip(median(choice, seen.last_action))
        else:
            yield as_given(as_probabilities(choice, seen), seen.allowed).argmax(dim=1)


def reachable(simulator: Simulator) -> tuple[str, Policy] | None:
    """Where the oracle has more to go on than agents do: why, and the best that has not."""
    if not simulator.fully_observed and (found := simulator.references.get("filter")):
        return "hidden", fitted_to(found, simulator, CPU)
    return ("levels", simulator.oracle) if isinstance(simulator.dynamics, Discretized) else None


@dataclass(frozen=True)
class Examiner:
    """All that is asked of a block's decisions."""

    simulator: Simulator
    regrets: Regrets
    critic: Critic
    logger: Behavior | LoggedChoices | None
    data: Dataset | None
    seed: int

    def columns(self, stages: list[Stage], block: int) -> Columns:
        """Those of `Diagnosis.decisions`."""
        layout = Layout.of(self.simulator)
        best = list(treatments_of(self.simulator.oracle, self.simulator, stages))
        found = layout.episodes(stages)
        found |= layout.treatments(rows_of(stages, best), "best_")
        found["reward"] = found.pop("reward")
        return (
            found
            | self._regrets(stages)
            | self._coverage(stages, best)
            | self._values(stages, block)
        )

    def _regrets(self, stages: list[Stage]) -> Columns:
        regret, stderr = self.regrets.of(stage.decisions() for stage in stages)
        found = {"regret": regret, "regret_stderr": stderr}
        if (other := reachable(self.simulator)) is None:
            return found
        instead = list(treatments_of(other[1], self.simulator, stages))
        pairs = list(zip(stages, instead, strict=True))
        theirs = self.regrets.of(stage.decisions(given) for stage, given in pairs).mean
        agrees = rows_of(stages, (stage.given == given for stage, given in pairs))
        unavoidable = regret.where(agrees.reshape(len(regret), -1).all(dim=1), theirs)
        return found | {"unavoidable_regret": unavoidable, "avoidable_regret": regret - unavoidable}

    def _coverage(self, stages: list[Stage], best: list[Tensor]) -> Columns:
        if self.logger is None:
            return {}
        asked = [torch.stack([stage.given, own]) for stage, own in zip(stages, best, strict=True)]
        coverage, of_best = self.logger.chances(stages, asked)
        found = {"coverage": coverage, "best_coverage": of_best}
        covered = coverage >= least_covered(self.simulator)
        if self.data is not None:
            seen = rows_of(stages, (stage.before.state.seen for stage in stages))
            found["familiar"] = is_familiar(self.data, seen)
            covered &= found["familiar"]
        return found | {"covered": covered}

    def _values(self, stages: list[Stage], block: int) -> Columns:
        if (valued := self.critic.along(stages, derive_seed(self.seed, "critic", block))) is None:
            return {}
        return {
            "predicted_value": torch.cat([one.predicted for one in valued]),
            "true_value": torch.cat([one.true.mean for one in valued]),
            "true_value_stderr": torch.cat([one.true.stderr for one in valued]),
        }
