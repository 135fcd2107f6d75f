"""The dynamics of a twin."""

import dataclasses
from pathlib import Path
from typing import Self

import torch
from torch import Tensor
from torch.special import ndtr

from stagewise.core.distributions import normal_quantile
from stagewise.core.errors import StagewiseError
from stagewise.core.kernels.stages import ByStage
from stagewise.core.masks import only_allowed, pick
from stagewise.core.observation import Observation
from stagewise.core.seeding import Noise
from stagewise.core.sizes import check_sizes
from stagewise.core.utilities.files import PathLike, existing_file, reading
from stagewise.envs.dynamics import Declaration, Dynamics
from stagewise.envs.records import Censoring, Outcome
from stagewise.envs.twins import storage
from stagewise.envs.twins.parts import Course, Model, drawn, inputs_of, residual


class Twin(Dynamics):
    """A problem that resembles a log, as `fit_problem` makes it. Its Q* is exact.

    Q* is a prognosis V less each treatment's regret, and a reward is Q* - V(next state) + luck.
    The luck has mean 0, so Bellman's equation holds however the covariates change. The behaviour
    `source` is the log's. See docs/twins.md.

    Args:
        header, model: its names and its fitted parts, which `fit_problem` and `load` supply.

    Attributes:
        info: what the fit decided, and under `resemblance` how it compared with held-out patients.
    """

    exact = True

    def __init__(self, header: storage.Header, model: Model) -> None:
        self._header, self._model, self.info = header, model.packed(), header.info
        self.horizon, self.arms = len(model.phases), len(header.labels)
        check_sizes(horizon=self.horizon, arms=self.arms)
        self.treatment_names, self._seen = header.labels, len(header.covariate_names)
        traits = ["hidden_trait"] * bool(model.trait.any())
        self.covariate_names = header.covariate_names + traits
        self.covariates = len(self.covariate_names)
        self.unobserved_columns = range(self._seen, self.covariates)
        self.covariate_moments = torch.cat([model.moments, torch.eye(2)[:, 1 : 1 + len(traits)]], 1)
        self.declaration = Declaration(uses_best=False)
        self._phases = ByStage(model.phases.tolist())
        self._stages = torch.arange(float(self.horizon))

    def save(self, path: PathLike) -> None:
        """Write one file, which holds no patient's row. Its path then names a scenario.

        Args:
            path: the file, which ends in `.twin`.
        """
        if Path(path).suffix != storage.SUFFIX:
            raise StagewiseError(f"A twin's file must end in {storage.SUFFIX}, unlike {path}.")
        storage.write(path, self._header, self._model)

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read what `save` wrote.

        Args:
            path: the file.
        """
        with reading(existing_file(path), "twin"):
            twin, noise = cls(*storage.read(path)), Noise(0)
            patient, arm = twin.initial(1, noise), torch.zeros(1, dtype=torch.long)
            for stage in range(twin.horizon):  # so that parts which do not fit are found now
                state = Observation(stage, patient, arm, twin.horizon, twin.arms)
                state = dataclasses.replace(state, allowed=twin.allowed_treatments(state))
                twin.advance(state, twin.source_behavior(state).argmax(dim=1), arm, noise)
            return twin

    def _inputs(self, stage: int, action: Tensor, last: Tensor, covariates: Tensor) -> Tensor:
        stages = self._stages[stage].expand(len(covariates))
        return inputs_of(self.arms, action, last, stages, covariates[:, : self._seen])

    def _before(self, state: Observation) -> Tensor:
        """The inputs before any treatment is chosen."""
        last = state.last_action
        return self._inputs(state.stage, torch.full_like(last, -1), last, state.covariates)

    def _course(self, state: Observation) -> Course:
        return self._model.courses[self._phases[state.stage]]

    def _with_trait(self, covariates: Tensor, noise: Noise) -> Tensor:
        if not self.unobserved_columns:
            return covariates
        return torch.cat([covariates, noise.normal(len(covariates), 1)], dim=1)

    def initial(self, patients: int, noise: Noise) -> Tensor:
        nothing = self._stages.new_zeros(patients, 2 * self.arms + 1 + self._seen)
        return self._with_trait(drawn(self._model.first, nothing, noise)[0], noise)

    def allowed_treatments(self, state: Observation) -> Tensor | None:
        if (allowed := self._course(state).allowed) is None:
            return None
        chances = allowed(self._before(state))
        return chances >= chances.amax(dim=1, keepdim=True).clamp(max=0.5)

    def source_behavior(self, state: Observation) -> Tensor:
        # A hidden trait leans toward later treatments, by a copula that keeps their shares.
        logits = self._course(state).behavior(self._before(state))
        chances = only_allowed(logits, state.allowed).softmax(dim=1)
        if not self.unobserved_columns:
            return chances
        share, cuts = self._model.trait[0], normal_quantile(chances.cumsum(dim=1)[:, :-1])
        below = ndtr((cuts - share * state.covariates[:, -1:]) / (1 - share**2).sqrt())
        ends = (torch.zeros_like(chances[:, :1]), below, torch.ones_like(chances[:, :1]))
        return torch.cat(ends, dim=1).diff(dim=1).clamp(min=0)

    def q_star(self, state: Observation) -> Tensor:
        worth, inputs = self._model.worths[self._phases[state.stage]], self._before(state)
        effects = worth.effects(inputs)
        best = only_allowed(effects, state.allowed).amax(dim=1, keepdim=True)
        q = worth.value(inputs) + (effects - best)
        return q + self._model.trait[1] * state.covariates[:, -1:] if self.unobserved_columns else q

    def advance(self, state: Observation, action: Tensor, best: Tensor, noise: Noise) -> Outcome:
        stage, course, patients = state.stage, self._course(state), len(state)
        worth = self._model.worths[self._phases[stage]]
        inputs = self._inputs(stage, action, state.last_action, state.covariates)
        reward, score, censoring = pick(self.q_star(state), action), noise.normal(patients), None
        if course.censoring is not None:
            censoring = Censoring(noise.uniform(patients) < course.censoring.chance(inputs))
        at_end = reward + residual(worth.noise[1], score)
        if stage + 1 == self.horizon:
            return Outcome(at_end, state.covariates, censoring=censoring)

        after, surprises = drawn(course.changes, inputs, noise)
        value = self._model.worths[self._phases[stage + 1]].value
        later = value(self._inputs(stage + 1, torch.full_like(action, -1), action, after))[:, 0]
        reward = reward - later + surprises @ worth.luck + residual(worth.noise[0], score)
        ended = None
        if course.ending is not None:
            chance = course.ending.chance(inputs)
            ended = noise.uniform(patients) < chance
            luck = (ended.float() - chance) * worth.ending_luck(inputs)[:, 0]
            reward = at_end.where(ended, reward) + luck
        return Outcome(reward, self._with_trait(after, noise), ended, censoring=censoring)
