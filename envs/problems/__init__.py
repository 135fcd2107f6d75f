"""The built-in problems. To add one, write a file that declares `PROBLEM`, and name it here.

The file's docstring is the problem's page in the manual, which `make pages` writes.
"""

import importlib

from stagewise.envs.problem import Problem

__all__: list[str] = []

_FAMILIES = (
    "paper",
    "paper-mixed",
    "delayed",
    "smart",
    "sepsis",
    "icu-sepsis",
    "three-arms",
    "cd4",
    "polle",
    "dtrreg",
    "epicare",
    "survival",
    "generated",
    "messages",
    "dose",
    "chemo",
    "glucose",
    "generated-doses",
)

PROBLEMS: dict[str, Problem] = {
    family: importlib.import_module(f"{__name__}.{family.replace('-', '_')}").PROBLEM
    for family in _FAMILIES
}
# Each preset's family, and its declaration.
PRESETS = {
    name: (family, preset)
    for family, problem in PROBLEMS.items()
    for name, preset in problem.presets.items()
}
