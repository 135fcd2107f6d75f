"""ICU-Sepsis, whose tables its authors estimated from the MIMIC-III intensive care records.

It has many treatments with faint effects, and a log of clinicians who do little better than chance.
It needs the `icu-sepsis` extra, whose tables are read without importing it.

## Observation

A living patient is in one of 713 states. The covariates are the 47 coordinates of that state's
cluster centre, which the authors' package does not name.

## Actions

The 25 treatments combine five levels of fluid with five levels of vasopressor. The measure
`vasopressors` is the level of that drug, from 0 to 4 a stage.

## Reward

Survival pays 1, and everything else pays 0.

## Endings

An episode ends with death, with discharge alive, or after `horizon` stages.

## Logs

The behaviour `source` is the clinicians' policy, as the authors estimated it.

## Truth

Q* comes from dynamic programming, and the oracle is exact, also under a limit (docs/limits.md).
"""

import functools
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path

import numpy as np

from stagewise.core.errors import missing_extra
from stagewise.core.utilities.options import Count, Options
from stagewise.envs.finite_dynamics import TabularDynamics
from stagewise.envs.problem import Preset, Problem

_DEATH, _SURVIVAL, _SINK = 713, 714, 715
_COVARIATES, _DOSES = 47, 5


@dataclass(frozen=True, kw_only=True)
class IcuSepsisSettings(Options):
    """The length of an episode, and the treatments that are allowed.

    Attributes:
        horizon: the most stages. Much below 50, the problem turns into one of quick discharge.
        admissible_only: True allows only the treatments that the records hold often enough. The
            source allows all, and moves a patient who is given another by the mean of those.
    """

    horizon: Count = 50
    admissible_only: bool = False


def _assets() -> Path:
    """The package's data folder. Importing the package would import the old `gym`."""
    try:
        return Path(str(metadata.distribution("icu-sepsis").locate_file("icu_sepsis/envs/assets")))
    except metadata.PackageNotFoundError as error:
        raise missing_extra("icu-sepsis", "icu-sepsis") from error


@functools.lru_cache(maxsize=2)
def _dynamics(settings: IcuSepsisSettings) -> TabularDynamics:
    states, allowed = np.arange(_SINK + 1), None
    if settings.admissible_only:
        _, *lines = (_assets() / "admissible_actions.txt").read_text(encoding="utf-8").splitlines()
        allowed = [np.isin(np.arange(_DOSES**2), list(map(int, line.split()))) for line in lines]
    with np.load(_assets() / "dynamics.npz", allow_pickle=False) as arrays:
        return TabularDynamics(
            arrays["tx_mat"],
            states == _SURVIVAL,
            arrays["d_0"],
            settings.horizon,
            terminal=[_DEATH, _SURVIVAL, _SINK],
            allowed=allowed,
            covariates=arrays["state_cluster_centers"],
            covariate_names=[f"centre_{column + 1}" for column in range(_COVARIATES)],
            treatment_names=[f"fluid{f}+vasopressor{v}" for f, v in np.ndindex(_DOSES, _DOSES)],
            behavior=arrays["expert_policy"],
            measures={
                "death": states == _DEATH,
                "discharge": states == _SURVIVAL,
                "vasopressors": np.tile(np.arange(_DOSES), (len(states), _DOSES)),
            },
        )


PROBLEM = Problem(
    lambda settings, seed: _dynamics(settings),
    {
        "icu-sepsis": Preset(
            "ICU-Sepsis, estimated from intensive care records: 25 treatments", patients=10_000
        )
    },
    'Choudhary, Gupta and Thomas (2024), "ICU-Sepsis: A Benchmark MDP Built from Real Medical '
    'Data"',
    IcuSepsisSettings,
    fixed={"covariates": _COVARIATES},
)
