"""Running episodes: the mutable state behind the vector and SB3 environments."""

from typing import Any, NamedTuple, cast

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor

from stagewise.core.devices import CPU, require_memory
from stagewise.core.errors import StagewiseError
from stagewise.core.observation import FlatLayout, Observation, ObservationKind, flatten
from stagewise.core.seeding import Noise
from stagewise.core.utilities.nested import map_tensors, select, tensors_in
from stagewise.core.utilities.options import Count, Feedback, check
from stagewise.envs.adapters.infos import measure_keys
from stagewise.envs.adapters.streams import Flags, Streams
from stagewise.envs.limited.oracles import oracle_actions
from stagewise.envs.records import State
from stagewise.envs.rollout import choice_noise, patient_noise
from stagewise.envs.simulator import Simulator, nothing_allowed


def observation_space(layout: FlatLayout) -> spaces.Box:
    """The space of flat observations."""
    return spaces.Box(-np.inf, np.inf, (layout.size,), np.float32)


class _Clock(NamedTuple):
    """A GPU's copy of `Episodes.stage` and `Episodes.ended`."""

    stage: Tensor
    ended: Tensor


class Episodes:
    """A batch of patients, each at their own stage. Those at the same stage step together.

    The host knows everyone's stage, and so how to group them. A GPU keeps its own copy, from which
    it finds the groups' rows. A step therefore waits for it only to learn who has ended early.
    """

    CHANGING = (
        *("stage", "ended", "measures", "clipped", "_clock", "_streams"),
        *("_noise", "_choices", "_flat", "_truth", "_last", "_total", "_allowed"),
    )

    def __init__(
        self,
        simulator: Simulator,
        count: int,
        feedback: Feedback,
        observation: ObservationKind,
        device: torch.device,
    ) -> None:
        self.count: int = check("num_envs", count, Count)
        self.feedback: Feedback = check("feedback", feedback, Feedback)
        self.kind: ObservationKind = check("observation", observation, ObservationKind)
        self.simulator, self.device = simulator.to(device), device
        layout = simulator._layout(self.kind)
        require_memory(40 * count * layout.size, f"{count:,} environments")
        self.observation_space = observation_space(layout)
        self.action_space: Any = simulator._actions.space()
        self.stage = np.zeros(count, dtype=np.int64)  # kept on the host, so reading it is free
        self.ended: Flags = np.ones(count, dtype=np.bool_)
        self._clock: _Clock | None = None
        if device != CPU:
            self._clock = _Clock(
                *(torch.tensor(part).to(device) for part in (self.stage, self.ended))
            )
        self._noise: Noise | None = None
        self._streams = Streams(count)
        self._choices = Noise(0)  # of an oracle that randomises; a reset puts it on the device
        self._flat = torch.zeros(count, layout.size, device=device)
        # The true covariates, unless the flat observation has them, and any hidden state. The first
        # patients give it its form.
        self._truth: tuple[Any, Any] | None = None
        self._last = simulator._actions.none(count, device)
        self.given = self._last  # in the latest step, even if a new patient has started since
        self._keys = measure_keys(simulator)
        self.measures = {key: torch.zeros(count, device=device) for key in self._keys}
        self._total = torch.zeros(count, device=device)
        self.clipped = torch.zeros(count, dtype=torch.bool, device=device)  # in the latest step
        self._allowed: Tensor | None = None  # stays None for a problem without masks

    def observe(self) -> Tensor:
        """Everyone's flat observation, as a new tensor."""
        return self._flat.clone()

    def action_masks(self) -> Tensor:
        """`[count, arms]` everyone's allowed treatments, as a new tensor."""
        if self.simulator.doses:
            raise StagewiseError("A dosing problem has no action masks.")
        if self._allowed is None:
            return torch.ones(self.count, self.simulator.arms, dtype=torch.bool, device=self.device)
        return self._allowed.clone()

    def infos(self) -> dict[str, Tensor]:
        """What everyone's info holds after the latest step, by key, as new tensors."""
        if self.simulator.doses:
            own = {"forbidden": self.clipped.clone()}
        else:
            own = {"action_mask": self.action_masks().to(torch.int8)}
        return own | {name: values.clone() for name, values in self.measures.items()}

    def reset(
        self, seed: int | None, entropy: np.random.Generator, who: Flags | None = None
    ) -> None:
        """Start some patients afresh, by default all. Without a seed, their streams go on."""
        if who is None or who.all() or self._noise is None:
            if seed is None and self._noise is None:
                seed = int(entropy.integers(2**32))
            if seed is not None:
                self.reseed(seed)
                self._choices = choice_noise(seed, self.device)
            self.restart(np.ones(self.count, dtype=np.bool_))
        elif seed is None:
            self.restart(who)
        elif who.any():
            self._streams.assign(who, noise := patient_noise(seed, 0, self.device))
            rows = cast(Tensor, self._rows(who, None))
            self._begin(who, rows, select(self.simulator.reset(self.count, noise), rows))

    def reset_each(self, seeds: list[int | None], entropy: np.random.Generator, who: Flags) -> None:
        """`reset`, with a stream of their own for each patient who has a seed."""
        if self._noise is None:
            self.reset(None, entropy)
        for row in np.flatnonzero(who).tolist():
            if (seed := seeds[row]) is not None:
                alone = np.arange(self.count) == row
                self._streams.assign(alone, patient_noise(seed, 0, self.device))
        self.restart(who)

    def reseed(self, seed: int) -> None:
        """Give everyone one new stream."""
        self._noise, self._streams = patient_noise(seed, 0, self.device), Streams(self.count)

    def terminated(self) -> Tensor:
        """`ended` on the device, as a new tensor."""
        return self._clock.ended.clone() if self._clock else torch.from_numpy(self.ended.copy())

    def restart(self, who: Flags, there: Tensor | None = None) -> None:
        """Replace some patients by new ones. `there` is `who` on the device, if it is at hand."""
        if who.any():
            for own, rows, noise in self._by_stream(who, self._rows(who, there)):
                self._begin(own, rows, self.simulator.reset(int(own.sum()), noise))

    def _begin(self, who: Flags, rows: slice | Tensor, state: State) -> None:
        self.stage[who], self.ended[who] = 0, False
        for totals in (self._total, self.clipped, *self.measures.values(), *(self._clock or ())):
            _fill(totals, rows, 0)
        self._store(who, rows, state, None)

    def advance(self, actions: Any) -> Tensor:
        """Treat everyone whose episode is running, and return the rewards; the others get 0.

        `measures` then holds this step's, in new tensors.
        """
        self._started()
        declared = self.simulator._declared
        actions = self.simulator._actions.checked(actions, self.count).to(self.device)
        rewards = torch.zeros_like(self._total)
        if doses := self.simulator.doses:
            self.clipped = (doses.clip(actions) != actions).any(dim=1)
        self.measures = {name: torch.zeros_like(rewards) for name in self.measures}
        unknown = False  # whether only the GPU knows who has ended
        for stage, who, rows, noise in self._cohorts(merged=declared.stationary):
            before = _take(self._flat, rows)
            state = self._state(stage, rows, before)
            step = self.simulator._step(state, actions[rows], noise, declared.uses_best)
            for key, name in self._keys.items():
                if name in step.outcome.measures:
                    self.measures[key][rows] = step.outcome.measures[name].float()
            self._total[rows] += step.reward
            last = stage + 1 == self.simulator.horizon
            self.stage[who] += 1
            if step.left is None:
                self.ended[who] = last
            elif not (unknown := self._clock is not None):
                self.ended[who] = step.left.numpy()
            if self._clock:
                self._clock.stage[rows] += 1
                _fill(self._clock.ended, rows, last if step.left is None else step.left)
            self._store(who, rows, step.state, before)
            if self.feedback == "stage":
                rewards[rows] = step.reward
            else:
                rewards[rows] = self._total[rows] * (last if step.left is None else step.left)
        self.given = self._last.clone()
        if unknown:
            self.ended = self.terminated().cpu().numpy()
        return rewards

    def oracle_actions(self) -> Tensor:
        """What the oracle would do now; 0 where the episode has ended."""
        self._started()
        actions = torch.zeros_like(self._last)
        for stage, _, rows in self._groups():
            state = self._state(stage, rows, self._flat[rows])
            actions[rows] = oracle_actions(self.simulator, state, self._choices)
        return actions

    def _started(self) -> Noise:
        if self._noise is None:
            raise StagewiseError("No episode has started: call reset first.")
        return self._noise

    def _groups(self, merged: bool = False) -> list[tuple[int, Flags, slice | Tensor]]:
        """Who is at each stage. If `merged`, all stages before the last count as the first."""
        last = self.simulator.horizon - 1

        def at(stage: Any, ended: Any) -> Any:
            """Each patient's group, or -1; on the host or on the device."""
            return (1 + (last * (stage == last) if merged else stage)) * ~ended - 1

        here, there, found = at(self.stage, self.ended), self._clock and at(*self._clock), []
        for stage in np.flatnonzero(np.bincount(here + 1)[1:]).tolist():
            who = here == stage
            found.append((stage, who, self._rows(who, None if there is None else there == stage)))
        return found

    def _cohorts(self, merged: bool) -> list[tuple[int, Flags, slice | Tensor, Noise]]:
        """`_groups`, each divided by its patients' streams."""
        return [
            (stage, *cohort)
            for stage, who, rows in self._groups(merged)
            for cohort in self._by_stream(who, rows)
        ]

    def _by_stream(
        self, who: Flags, rows: slice | Tensor
    ) -> list[tuple[Flags, slice | Tensor, Noise]]:
        if not self._streams:
            return [(who, rows, self._started())]
        cohorts = self._streams.split(who, self._started())
        return [(own, self._rows(own, None), noise) for own, noise in cohorts]

    def _rows(self, who: Flags, there: Tensor | None) -> slice | Tensor:
        if who.all():
            return slice(None)
        if there is None or there.is_cpu:
            return torch.from_numpy(np.flatnonzero(who)).to(self.device)
        return (~there).to(torch.uint8).argsort(stable=True)[: int(who.sum())]

    def _state(self, stage: int, rows: slice | Tensor, flat: Tensor) -> State:
        """The patients in `rows`, whose flat observations are `flat`."""
        simulator, seen = self.simulator, flat[:, : self.simulator.covariates]
        covariates, hidden = map_tensors(lambda stored: _take(stored, rows), self._truth)
        rest = (self._last[rows], None if self._allowed is None else self._allowed[rows])
        truth = simulator._truth(stage, seen if covariates is None else covariates, hidden, *rest)
        return State(truth, simulator._truth(stage, seen, None, *rest))

    def _keep(self, rows: slice | Tensor, truth: Observation) -> None:
        hidden = getattr(truth, "hidden", None)
        in_flat = hidden is not None and self.simulator._shows_all
        parts = (None if in_flat else truth.covariates, hidden)
        if self._truth is None:  # the first reset has everyone
            self._truth = map_tensors(torch.clone, parts, once=False)
        for stored, part in zip(tensors_in(self._truth), tensors_in(parts), strict=True):
            if _by_rows(stored, rows):
                stored.index_copy_(0, cast(Tensor, rows), part.to(stored.dtype))
            else:
                stored[rows] = part

    def _store(self, who: Flags, rows: slice | Tensor, state: State, before: Tensor | None) -> None:
        stages = None
        if self.simulator._declared.stationary:
            stages = self._clock.stage[rows] if self._clock else torch.from_numpy(self.stage[who])
        flat = flatten(state.observation, self.kind, before, stages)
        if isinstance(rows, slice):
            self._flat = flat
        else:
            self._flat.index_copy_(0, rows, flat)
        self._keep(rows, state.truth)
        self._last[rows] = state.truth.last_action
        if (allowed := state.truth.allowed) is not None:
            self._allowed = self.action_masks() if self._allowed is None else self._allowed
            stuck = ~allowed.any(dim=1, keepdim=True)
            if (
                stuck.is_cpu
                and (at := self.stage[who][stuck[:, 0].numpy() & ~self.ended[who]]).size
            ):
                raise nothing_allowed(int(at[0]))
            self._allowed[rows] = allowed | stuck  # masked samplers need one, even after the end
        elif self._allowed is not None:
            _fill(self._allowed, rows, True)


def _fill(stored: Tensor, rows: slice | Tensor, values: Tensor | int) -> None:
    """`stored[rows] = values`, which would copy a plain number to a GPU and wait for that."""
    if isinstance(values, Tensor):
        stored[rows] = values
    elif isinstance(rows, slice):
        stored.fill_(values)
    else:
        stored.index_fill_(0, rows, values)


def _by_rows(stored: Tensor, rows: slice | Tensor) -> bool:
    """Whether whole rows can be copied, which is quicker than indexing."""
    return isinstance(rows, Tensor) and stored.is_contiguous()


def _take(stored: Tensor, rows: slice | Tensor) -> Tensor:
    return stored.index_select(0, cast(Tensor, rows)) if _by_rows(stored, rows) else stored[rows]
