"""What an environment keeps of each patient, and how one step changes that."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from stagewise.core.kernels.in_place import Arrays, Edits
from stagewise.core.observation import ObservationKind
from stagewise.core.seeding import Noise
from stagewise.core.utilities.nested import map_tensors
from stagewise.core.utilities.options import Feedback
from stagewise.envs.records import State, StateTensors
from stagewise.envs.stepper import Stepper


class Transitions(NamedTuple):
    """A function of some patients' arrays, which is run as it stands or traced into a kernel.

    Patients who step together are a cohort, which is numbered by its stage. The cohort `horizon` is
    those whose episode is over, and their step starts a new one.
    """

    stepper: Stepper
    kind: ObservationKind
    feedback: Feedback
    most_steps: int  # after which an episode is truncated
    measures: list[str]

    def arrays(self, count: int) -> Arrays:
        """Those of so many patients before their first episode."""
        stepper = self.stepper

        def zeros(*shape: int, kind: torch.dtype = torch.float32) -> Tensor:
            return torch.zeros(count, *shape, dtype=kind, device=stepper.device)

        def like(one: Tensor) -> Tensor:
            return zeros(*one.shape[1:], kind=one.dtype)

        first = stepper.reset(1, Noise(0, stepper.device)).tensors
        flags = ("terminated", "truncated", "forbidden", "stuck")
        return {
            "flat": zeros(stepper.layout(self.kind).size),
            "truth": map_tensors(like, self._truth(first), once=False),
            "action": like(first.last_action),  # as it was picked
            "given": like(first.last_action),  # in the latest step, even of the episode before
            "last_action": like(first.last_action),
            "action_mask": zeros(stepper.arms, kind=torch.int8) + 1,
            "stage": zeros(kind=torch.int64),
            "cohort": zeros(kind=torch.int16) + stepper.horizon,
            "total": zeros(),
            "reward": zeros(),
            "measures": {name: zeros() for name in self.measures},
            **{name: zeros(kind=torch.bool) for name in flags},
        }

    def state(self, stage: int, arrays: Arrays) -> State:
        """That of patients who are at this stage."""
        seen, (covariates, hidden) = arrays["flat"][:, : self.stepper.covariates], arrays["truth"]
        covariates = seen if covariates is None else covariates
        tensors = StateTensors(covariates, hidden, arrays["last_action"], allowed=None, seen=seen)
        return self.stepper.state(stage, self.stepper.masked(stage, tensors))

    def __call__(self, cohort: int, arrays: Arrays, noise: Noise) -> Arrays:
        """The arrays that change."""
        if cohort == self.stepper.horizon:
            return self._begun(arrays, noise)
        return self._treated(cohort, arrays, noise)

    def _begun(self, arrays: Arrays, noise: Noise) -> Arrays:
        state = self.stepper.reset(len(arrays["flat"]), noise).tensors
        emptied = ("stage", "cohort", "total", "reward", "terminated", "truncated", "forbidden")
        changes = {name: torch.zeros_like(arrays[name]) for name in emptied}
        changes["measures"] = map_tensors(torch.zeros_like, arrays["measures"])
        edits = self._edits(arrays, state, changes["stage"])
        return changes | self._entered(state, changes["terminated"], edits)

    def _treated(self, cohort: int, arrays: Arrays, noise: Noise) -> Arrays:
        stepper, picked = self.stepper, arrays["action"]
        step = stepper.step(self.state(cohort, arrays), picked, noise)
        state, stage, total = step.state.tensors, arrays["stage"] + 1, arrays["total"] + step.reward
        if stepper.is_trusted and state.hidden is not None and step.outcome.hidden is not None:
            state = state._replace(hidden=step.outcome.hidden)  # pictures show the last one too
        terminated, truncated = stage == stepper.horizon, stage >= self.most_steps
        if step.left is not None:
            terminated = terminated | step.left
        is_over, replaced = terminated | truncated, state.last_action != picked
        edits = self._edits(arrays, state, stage)
        if self.kind == "history":
            edits.append(self._slot(arrays, state))
        measures = dict.fromkeys(self.measures, torch.zeros_like(total)) | dict(
            step.outcome.measures
        )
        return self._entered(state, terminated, edits) | {
            "given": state.last_action,
            "stage": stage,
            "cohort": self._cohort(stage).masked_fill(is_over, stepper.horizon).to(torch.int16),
            "total": total,
            "reward": step.reward if self.feedback == "stage" else total.where(terminated, 0),
            "measures": {name: measures[name].float() for name in self.measures},
            "terminated": terminated,
            "truncated": truncated,
            "forbidden": replaced.any(dim=1) if stepper.doses else replaced,
        }

    def _cohort(self, stage: Tensor) -> Tensor:
        """Where all stages follow one law, those before the last count as the first."""
        if not self.stepper.declaration.stationary:
            return stage
        return stage * (stage == self.stepper.horizon - 1)

    def _truth(self, state: StateTensors) -> tuple[Tensor | None, Any]:
        """What the flat observation lacks."""
        return None if self.stepper.shows_all else state.covariates, state.hidden

    def _entered(self, state: StateTensors, terminated: Tensor, edits: list[Edits]) -> Arrays:
        columns, values = (torch.cat(parts, dim=1) for parts in zip(*edits, strict=True))
        changes: Arrays = {"flat": Edits(columns, values), "truth": self._truth(state)}
        if state.allowed is not None:  # a masked sampler needs a treatment, even after the end
            changes["action_mask"] = (state.allowed | terminated[:, None]).to(torch.int8)
            changes["stuck"] = ~(state.allowed.any(dim=1) | terminated)
        elif self.stepper.may_mask:  # another stage may have had one
            changes["action_mask"] = columns.new_ones(
                len(columns), self.stepper.arms, dtype=torch.int8
            )
        return changes | {"last_action": state.last_action}

    def _edits(self, arrays: Arrays, state: StateTensors, stage: Tensor) -> list[Edits]:
        """Those that give a flat observation these covariates, this stage and this treatment."""
        stepper, layout = self.stepper, self.stepper.layout(self.kind)
        if stepper.compact_stage:
            clock = _numbers(layout.stage.start, stage[:, None] / stepper.horizon)
        else:
            clock = _indicator(layout.stage, arrays["stage"], stage)
        if stepper.doses:
            treatment = _numbers(layout.treatment.start, state.last_action)
        else:
            treatment = _indicator(layout.treatment, arrays["last_action"], state.last_action)
        return [_numbers(0, state.seen), clock, treatment]

    def _slot(self, arrays: Arrays, state: StateTensors) -> Edits:
        """The history's note of the stage that has just ended. It was all zeros."""
        layout, given = self.stepper.layout(self.kind), state.last_action
        start = layout.slot_start(arrays["stage"][:, None])
        covariates = arrays["flat"][:, layout.covariates]
        if self.stepper.doses:
            return _numbers(start, torch.cat([covariates, given], dim=1))
        columns, values = _numbers(start, covariates)
        columns = torch.cat([columns, start + layout.covariates.stop + given[:, None]], dim=1)
        return Edits(columns, torch.nn.functional.pad(values, (0, 1), value=1))


def _numbers(start: Tensor | int, values: Tensor) -> Edits:
    """Adjoining columns."""
    columns = start + torch.arange(values.shape[1], device=values.device)
    return Edits(columns.expand(values.shape), values)


def _indicator(part: slice, old: Tensor, new: Tensor) -> Edits:
    """A one-hot moves from `old` to `new`. One that is out of range is all zeros."""
    places = torch.stack([old, new], dim=1).clamp(0, part.stop - part.start - 1)
    return Edits(part.start + places, (places == new[:, None]).float())
