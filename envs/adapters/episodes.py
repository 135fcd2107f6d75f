"""Running episodes: the mutable state behind the single, vector and SB3 environments."""

import copy
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from numpy.typing import NDArray
from torch import Tensor

from stagewise.core.devices import CPU, in_float32, require_memory
from stagewise.core.errors import StagewiseError
from stagewise.core.kernels.in_place import InPlace
from stagewise.core.observation import FlatLayout, ObservationKind
from stagewise.core.seeding import Noise, borrowed_global_rng
from stagewise.core.utilities.nested import map_tensors, select
from stagewise.core.utilities.options import Count, Feedback, check
from stagewise.core.utilities.reachable import Snapshot
from stagewise.envs.adapters.infos import choice_keys, measure_keys
from stagewise.envs.adapters.transitions import Transitions
from stagewise.envs.contract.trials import PATIENTS
from stagewise.envs.limited.oracles import oracle_actions
from stagewise.envs.records import State
from stagewise.envs.rollout import choice_noise, patient_noise
from stagewise.envs.simulator import Simulator
from stagewise.envs.stepper import nothing_allowed

Flags = NDArray[np.bool_]
_CHANGING = ("noise", "_choices", "_own_noise", "_stream", "_lockstep")


def observation_space(layout: FlatLayout) -> spaces.Box:
    """The space of flat observations."""
    return spaces.Box(-np.inf, np.inf, (layout.size,), np.float32)


class Episodes:
    """A batch of patients, each at their own stage. A cohort of them steps in one call.

    A GPU is waited for only to learn how large the cohorts are, once patients may be apart.

    Attributes:
        update: steps a cohort. Its `arrays` are those that `Transitions` describes.
        views: those that steps return: NumPy's views of them on the CPU, and elsewhere the tensors.
        infos: the same, for each key of an info.
    """

    @in_float32()
    @torch.inference_mode(False)
    def __init__(
        self,
        simulator: Simulator,
        count: int,
        feedback: Feedback = "stage",
        observation: ObservationKind = "current",
        device: torch.device = CPU,
        compile: bool | None = None,
        most_steps: int | None = None,
    ) -> None:
        self.count: int = check("num_envs", count, Count)
        self.feedback: Feedback = check("feedback", feedback, Feedback)
        self.kind: ObservationKind = check("observation", observation, ObservationKind)
        self.most_steps: int | None = check("max_episode_steps", most_steps, Count | None)
        self.simulator = simulator.to(device)
        self._stepper = stepper = self.simulator.stepper
        self.device = device = stepper.device
        layout = stepper.layout(self.kind)
        require_memory(40 * count * layout.size, f"{count:,} environments")
        self.observation_space = observation_space(layout)
        self.action_space: Any = stepper.actions.space()
        self._is_on_cpu = device == CPU
        self._may_be_stuck = self._is_on_cpu and stepper.may_mask and not stepper.is_trusted
        rules = (self.kind, self.feedback, most_steps or stepper.horizon + 1)
        self._transitions = eager = Transitions(stepper, *rules, stepper.outline.measures)
        is_traced = (
            stepper.is_trusted if check("compile", compile, bool | None) is None else compile
        )
        traced = eager._replace(stepper=stepper.to(CPU)) if is_traced else None
        with borrowed_global_rng(0):
            arrays = eager.arrays(count)
        self.update = InPlace(
            arrays, eager, traced, stepper.horizon + 1, device, stepper.is_trusted
        )
        self.noise: Noise | None = None
        self._choices = Noise(0)  # of an oracle that randomises; a reset puts it on the device
        self._own_noise: list[Noise] = []  # of those who were seeded apart from the batch
        self._stream = np.zeros(count, np.int64)  # 0 for `noise`, or 1 more than a place there
        self._lockstep: int | None = None  # everyone's cohort, if that is known without looking
        self._traced_from: Snapshot | None = None  # a researcher's dynamics
        self._look()

    def _look(self) -> None:
        def view(tensor: Tensor) -> Any:
            return tensor.numpy() if self._is_on_cpu else tensor

        kept = {name: record for name, record in self.update.arrays.items() if name != "truth"}
        self.views: dict[str, Any] = map_tensors(view, kept)
        self.infos = {key: self.views[key] for key in choice_keys(self.simulator)}
        for key, name in measure_keys(self.simulator).items():
            self.infos[key] = self.views["measures"][name]
        self._order = view(self.update.rows)
        self._everyone = view(torch.arange(self.count, device=self.device))

    def __getstate__(self) -> dict[str, Any]:
        views = ("views", "infos", "_order", "_everyone", "_traced_from")
        return vars(self) | dict.fromkeys(views)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._look()

    def snapshot(self) -> dict[str, Any]:
        """A copy of all that changes as episodes run."""
        arrays = map_tensors(torch.clone, self.update.arrays)
        return copy.deepcopy({name: getattr(self, name) for name in _CHANGING}) | {"arrays": arrays}

    def restore(self, snapshot: dict[str, Any]) -> None:
        """Go back to a snapshot, which stays as it is."""
        vars(self).update(copy.deepcopy({name: snapshot[name] for name in _CHANGING}))
        self.update.replace(snapshot["arrays"])
        self._order[:] = self._everyone

    def reseed(self, seed: int) -> Noise:
        """Give everyone one new stream."""
        self.noise, self._own_noise = patient_noise(seed, 0, self.device), []
        self._stream[:] = 0
        return self.noise

    def seed(self, seed: int) -> None:
        """Fix the coming patients, and the oracle's random picks."""
        self.reseed(seed)
        self._choices = choice_noise(seed, self.device)

    def seed_apart(self, who: Flags, noise: Noise) -> None:
        """From now on these patients, and those who follow them, draw from their own stream."""
        self._own_noise.append(noise)
        self._stream[who], self._lockstep = len(self._own_noise), None
        used, self._stream = np.unique(np.append(0, self._stream), return_inverse=True)
        self._own_noise, self._stream = [self._own_noise[k - 1] for k in used[1:]], self._stream[1:]

    def reset(self, who: Flags | None = None) -> None:
        """Start some patients afresh, by default all."""
        if not self._stepper.is_trusted and self.update.is_compiled:
            self._try_kernels()
        self.update.refresh()
        if who is None and not self._own_noise:
            if self._lockstep is None:
                self._order[:] = self._everyone
            self._lockstep = 0
            self._begin(0, self.count, self.noise)
            return self._check_masks()
        cohort, horizon = self.update.arrays["cohort"], self._stepper.horizon
        waiting, self._lockstep = (cohort == horizon), None
        chosen = torch.ones_like(waiting) if who is None else torch.from_numpy(who).to(self.device)
        # Those who wait for a new patient, but were not chosen, are set aside meanwhile.
        cohort.masked_fill_(waiting, horizon + 1).masked_fill_(chosen, horizon)
        self.restart()
        cohort.masked_fill_(waiting & ~chosen, horizon)

    def reset_as_whole(self, who: Flags, seed: int) -> None:
        """Give some rows the patients whom a whole reset would, and go on with that stream."""
        others = self.snapshot()
        noise = self.reseed(seed)
        self.reset()
        rows = torch.from_numpy(np.flatnonzero(who)).to(self.device)
        new = select(self.update.arrays, rows)
        self.restore(others)
        self.update.write(rows, new)
        self.seed_apart(who, noise)

    def _try_kernels(self) -> None:
        """Trace a researcher's dynamics anew if they have changed, and try that on a batch."""
        if self._traced_from == (now := Snapshot(self._stepper.dynamics)):
            return
        options = (self.feedback, self.kind, self.device)
        trial = Episodes(self.simulator, PATIENTS, *options, compile=True)
        trial._traced_from = Snapshot(trial._stepper.dynamics)
        trial.seed(0)
        trial.action_space.seed(0)
        with borrowed_global_rng(0):
            trial.reset()
            for _ in range(self._stepper.horizon):
                trial.advance(np.array([trial.action_space.sample() for _ in range(PATIENTS)]))
        self._traced_from = now
        self.update.forget(for_good=not trial.update.is_compiled)

    def advance(self, actions: Any, restarts: bool = False) -> None:
        """Treat everyone whose episode is running. With `restarts`, the others start anew."""
        if self.noise is None:
            raise StagewiseError("No episode has started: call reset first.")
        self.take(actions)
        self.update.refresh()
        horizon = self._stepper.horizon
        for cohort, start, count, noise in self._cohorts():
            if cohort < horizon:
                self.update(cohort, start, count, noise)
            elif restarts:
                self._begin(start, count, noise)
        if self._lockstep is not None:
            self._lockstep = self._cohort_after(self._lockstep)
        self._check_masks()

    def _cohort_after(self, cohort: int) -> int | None:
        """Everyone's, after a step that they took together. It is None if some may have ended."""
        stepper = self._stepper
        if cohort == stepper.horizon:
            return 0
        if stepper.outline.ends_early or not stepper.is_trusted:
            return None
        return stepper.horizon if cohort + 1 == self.most_steps else cohort + 1

    def advance_alone(self, stage: int) -> None:
        """Treat the only patient, who is at this stage, with the action that `take` has stored."""
        assert self.noise
        self.update.refresh()
        self.update(stage, 0, 1, self.noise)
        self._check_masks()

    def restart(self) -> None:
        """Replace those whose episode is over by new patients."""
        for cohort, start, count, noise in self._cohorts():
            if cohort == self._stepper.horizon:
                self._begin(start, count, noise)
        if self._lockstep == self._stepper.horizon:
            self._lockstep = 0
        self._check_masks()

    def _begin(self, start: int, count: int, noise: Any) -> None:
        if self.kind == "history":
            self.views["flat"][self._order[start : start + count]] = 0
        self.update(self._stepper.horizon, start, count, noise)

    def _check_masks(self) -> None:
        """Refuse dynamics that have left a patient without a treatment."""
        if self._may_be_stuck and self.views["stuck"].any():
            raise nothing_allowed(int(self.views["stage"][self.views["stuck"]][0]))

    def take(self, actions: Any) -> None:
        """Check the actions, and put them where a step reads them."""
        stored = self.views["action"]
        is_alike = type(actions) is type(stored) is np.ndarray and actions.shape == stored.shape
        if is_alike and actions.dtype == stored.dtype and self._stepper.actions.are_valid(actions):
            stored[:] = actions
        else:
            self.update.arrays["action"].copy_(self._stepper.actions.checked(actions, self.count))

    def _cohorts(self) -> list[tuple[int, int, int, Any]]:
        """Sort `update.rows`. For each stretch of them: its cohort, start, length and stream."""
        if self._own_noise:
            return self._cohorts_by_stream()
        if self._lockstep is not None:
            return [(self._lockstep, 0, self.count, self.noise)]
        cohorts, found, start = self.views["cohort"], [], 0
        self._order[:] = cohorts.argsort(stable=True)
        sizes = np.bincount(cohorts) if self._is_on_cpu else cohorts.bincount().cpu().numpy()
        for cohort in sizes.nonzero()[0].tolist():
            found.append((cohort, start, size := sizes.item(cohort), self.noise))
            start += size
        return found

    def _cohorts_by_stream(self) -> list[tuple[int, int, int, Any]]:
        streams = [self.noise, *self._own_noise]
        keys = self.on_host("cohort").astype(np.int64) * len(streams) + self._stream
        self.update.rows.copy_(torch.from_numpy(order := keys.argsort(stable=True)))
        found = np.stack(np.unique(keys[order], return_index=True, return_counts=True), axis=1)
        return [
            (key // len(streams), start, count, streams[key % len(streams)])
            for key, start, count in found.tolist()
        ]

    def on_host(self, name: str) -> NDArray[Any]:
        """One of the arrays, in NumPy."""
        return self.views[name] if self._is_on_cpu else self.views[name].cpu().numpy()

    def placed(self, values: NDArray[Any]) -> Any:
        """An array, as one of `views` would be."""
        return values if self._is_on_cpu else torch.from_numpy(values).to(self.device)

    def is_any_over(self) -> bool:
        """Whether some episode is over."""
        if self._lockstep is not None:
            return self._lockstep == self._stepper.horizon
        cohorts = self.views["cohort"]
        return bool(cohorts[cohorts.argmax()] == self._stepper.horizon)

    def running(self) -> Flags:
        """Whose episode is not over."""
        return self.on_host("cohort") < self._stepper.horizon

    def action_masks(self) -> Any:
        """`[count, arms]` everyone's allowed treatments, as a new array or tensor."""
        if self.simulator.doses:
            raise StagewiseError("A dosing problem has no action masks.")
        return self.views["action_mask"] != 0

    def state(self, stage: int, rows: Tensor | None = None) -> State:
        """That of some patients who are at this stage; by default, of all."""
        arrays = {name: self.update.arrays[name] for name in ("flat", "truth", "last_action")}
        copies = map_tensors(torch.clone, arrays) if rows is None else select(arrays, rows)
        return self._transitions.state(stage, copies)

    @in_float32()
    def oracle_actions(self) -> Tensor:
        """What the oracle would do now; 0 where the episode is over."""
        if self.noise is None:
            raise StagewiseError("No episode has started: call reset first.")
        actions = torch.zeros_like(self.update.arrays["action"])
        stages, running = self.on_host("stage"), self.running()
        for stage in np.unique(stages[running]).tolist():
            rows = torch.from_numpy(np.flatnonzero(running & (stages == stage))).to(self.device)
            actions[rows] = oracle_actions(self.simulator, self.state(stage, rows), self._choices)
        return actions
