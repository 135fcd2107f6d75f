"""EpiCare: a hidden disease, which must be inferred from symptoms and from failed treatments.

A patient has one of 16 diseases, which no agent sees. The instance seed draws the diseases and the
treatments. Seeds 1 to 8 are the authors' instances, so a study of those is `--first-seed 1 --seeds
8`. A rare seed, such as 2815, gives no valid instance and is refused. Where the authors' paper and
code differ, we follow the code, which produced their results.

## Observation

Agents see eight symptoms between 0 and 1, which are rounded to one decimal after the first stage.

## Actions

There are 16 treatments, and each disease has a cure or two among them. A treatment that fails
shifts the symptoms, and lets the disease drift to another.

## Reward

A remission pays 64, and an adverse event costs 64. Every stage also costs the treatment's price
and, without a cure, half the symptoms' sum. The authors report returns times 100/64.

## Endings

An episode ends with a remission, with an adverse event, or after eight stages. An adverse event is
a symptom above 0.999.

## Logs

The behaviour `source` is the authors' sequentially randomised trial, which ignores the patient.
`standard-of-care` is their model of a clinician, who tries treatments in order of their average
worth. Ours works out its last reward from the rounded symptoms, where the authors' is told it.

## Truth

Q* comes from dynamic programming over the diseases. The oracle sees the disease, so it is an upper
bound. The reference `filter` is the Bayes filter of the true model, acting greedily on its belief.
It sees only what agents see, so its score can be reached.

Over instances 1 to 8, `evaluate` on 16,000 patients of each gives a mean return of 54.2 for
`filter`, and 25.5 for `standard-of-care`.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from stagewise.core.masks import pick, sample
from stagewise.core.policy import Policy
from stagewise.core.seeding import Noise
from stagewise.core.utilities.options import Options
from stagewise.envs.dynamics import Declaration, Dynamics, regrets
from stagewise.envs.problem import FILTER, Preset, Problem
from stagewise.envs.problems.epicare_instance import (
    DISEASES,
    SEVERE,
    STAGES,
    STAKE,
    SYMPTOM_COST,
    SYMPTOMS,
    TREATMENTS,
    draw_instance,
)
from stagewise.envs.problems.epicare_policies import BayesFilter, StandardOfCare, tensor
from stagewise.envs.records import Outcome


@dataclass(frozen=True, kw_only=True)
class EpiCareSettings(Options):
    """The authors' published results have no modifiers.

    Attributes:
        modifiers: gives each patient hidden factors of their own on the drift, the cures, the
            adverse events and the symptoms. The authors' code has them on by default, but their
            published results agree only with them off. With them Q* is unknown, and the oracle is a
            reference that knows the disease but not the factors.
    """

    modifiers: bool = False


class Modifiers(NamedTuple):
    """What sets one patient apart, for the whole episode."""

    drift: Tensor  # [n, diseases] factors on the chance of moving to each
    remission: Tensor  # [n, treatments] factors on the chance of a cure
    severe: Tensor  # [n] the level of a symptom that is an adverse event
    shift: Tensor  # [n, symptoms] on the logit scale, from the first treatment on


class Patients(NamedTuple):
    """The hidden state."""

    disease: Tensor  # [n]
    symptoms: Tensor  # [n, symptoms] from 0 to 1, before rounding
    modifiers: Modifiers | None


class EpiCare(Dynamics):
    """Each disease has a cure or two. A treatment that fails shifts the symptoms, and may harm.

    A remission pays 64 and an adverse event costs 64; either ends the episode. Each stage costs the
    treatment's price and, without a cure, half the symptoms' sum.
    """

    horizon, covariates, arms = STAGES, SYMPTOMS, TREATMENTS
    covariate_names = tuple(f"symptom_{number + 1}" for number in range(SYMPTOMS))
    treatment_names = tuple(f"treatment_{number + 1}" for number in range(TREATMENTS))

    def __init__(self, settings: EpiCareSettings, seed: int) -> None:
        self.instance = instance = draw_instance(seed)
        self._modified, self.exact = settings.modifiers, not settings.modifiers
        self.covariate_moments = torch.tensor([[0.6], [0.3]]).repeat(1, SYMPTOMS)
        self._start, self._smart = tensor(instance.start.cumsum()[:-1]), tensor(instance.smart)
        # Tables of pairs have the row disease * TREATMENTS + treatment. A disease drifts to few
        # others, so its row lists only those.
        reach = (instance.transition > 0).sum(axis=1).max()
        targets = np.argsort(instance.transition == 0, axis=1, kind="stable")[:, None, :reach]
        self._targets = torch.from_numpy(targets.repeat(TREATMENTS, axis=1).reshape(-1, reach))
        self._drift = tensor(np.take_along_axis(instance.drift, targets, axis=2).reshape(-1, reach))
        self._remission, self._cost = tensor(instance.remission.ravel()), tensor(instance.cost)
        self._mean, self._effect = tensor(instance.symptom_mean), tensor(instance.effect)
        self._factors = tensor(np.linalg.cholesky(instance.symptom_cov).mT.reshape(-1, SYMPTOMS))
        self._factor_rows = torch.arange(DISEASES * SYMPTOMS).view(DISEASES, SYMPTOMS)

        optimal, chance = instance.solve(), instance.solve(np.full(TREATMENTS, 1 / TREATMENTS))
        self._q, self._regrets = tensor(optimal), regrets(torch.from_numpy(optimal), None).float()
        self._best = torch.from_numpy(optimal.argmax(axis=2))
        self._advantages = tensor(chance - chance.mean(axis=2, keepdims=True))
        gap = float(instance.start @ (optimal[0].max(axis=1) - chance[0].mean(axis=1)))
        self.declaration = Declaration(
            stationary=True, uses_best=False, instance={"instance seed": seed}, random_gap=gap
        )

    def initial_hidden(self, patients: int, noise: Noise) -> Patients:
        disease = torch.searchsorted(self._start, noise.uniform(patients), right=True)
        symptoms, modifiers = self._logits(disease, noise).sigmoid_(), None
        if self._modified:
            modifiers = Modifiers(
                0.25 + 1.5 * noise.uniform(patients, DISEASES),
                0.25 + 1.5 * noise.uniform(patients, TREATMENTS),
                SEVERE**2 + (1 - SEVERE**2) * noise.uniform(patients),
                3 * noise.uniform(patients, SYMPTOMS) - 2,
            )
        return Patients(disease, symptoms, modifiers)

    def observe(self, hidden: Patients, stage: int, noise: Noise) -> Tensor:
        return hidden.symptoms.round(decimals=1) if stage else hidden.symptoms.clone()

    def advance(self, state: Any, action: Tensor, best: Tensor, noise: Noise) -> Outcome:
        (disease, _, own), patients = state.hidden, len(state)
        pair = action.add(disease, alpha=TREATMENTS)
        remission, drift, targets = (
            table.index_select(0, pair) for table in (self._remission, self._drift, self._targets)
        )
        shift = self._effect.index_select(0, action)
        if own is not None:
            remission = remission * pick(own.remission, action)
            drift = drift * own.drift.gather(1, targets)
            shift = shift + own.shift
        cured = noise.uniform(patients) < remission
        disease = pick(targets, sample(drift, noise.uniform(patients)))
        symptoms = self._logits(disease, noise).add_(shift).sigmoid_()
        harmed = (symptoms.amax(dim=1) > (SEVERE if own is None else own.severe)) & ~cured
        burden = SYMPTOM_COST * symptoms.sum(dim=1) + STAKE * harmed
        return Outcome(
            burden.neg_().masked_fill_(cured, STAKE).sub_(self._cost.index_select(0, action)),
            ended=cured | harmed,
            hidden=Patients(disease, symptoms, own),
            measures={"remission": cured, "adverse event": harmed},
        )

    def rule(self, state: Any) -> Tensor:
        return self._best[state.stage].index_select(0, state.hidden.disease)

    def q_star(self, state: Any) -> Tensor:
        if self._modified:
            return super().q_star(state)
        return self._q[state.stage].index_select(0, state.hidden.disease)

    def exact_regrets(self, state: Any) -> Tensor:
        return self._regrets[state.stage].index_select(0, state.hidden.disease)

    def random_advantages(self, state: Any) -> Tensor:
        return self._advantages[state.stage].index_select(0, state.hidden.disease)

    def source_behavior(self, state: Any) -> Tensor:
        return self._smart.expand(len(state), -1)

    def reference_policies(self) -> dict[str, Policy]:
        return {
            "filter": BayesFilter(self.instance),
            "standard-of-care": StandardOfCare(self.instance),
        }

    def _logits(self, disease: Tensor, noise: Noise) -> Tensor:
        """Symptoms before any treatment's shift. A bag sums the rows of each disease's factor."""
        draws = noise.normal(len(disease), SYMPTOMS, 1)[..., 0]  # stored row by row
        rows = self._factor_rows.index_select(0, disease)
        spread = torch.nn.functional.embedding_bag(
            rows, self._factors, mode="sum", per_sample_weights=draws
        )
        return spread.add_(self._mean.index_select(0, disease))


PROBLEM = Problem(
    EpiCare,
    {
        "epicare": Preset(
            "EpiCare: a hidden disease, 16 treatments, remission or an adverse event",
            patients=2**17,
            instance_seed=1,
        )
    },
    'Hargrave, Spaeth and Grosenick (2024), "EpiCare: A Reinforcement Learning Benchmark for '
    'Dynamic Treatment Regimes"',
    EpiCareSettings,
    fixed={"horizon": STAGES, "covariates": SYMPTOMS},
    references=FILTER | {"standard-of-care": "On epicare: the authors' model of a clinician"},
)
