"""The policies that agents learned, which ship as files for the ladders of the `ope` suites."""

from pathlib import Path

from stagewise.agents import load_policy
from stagewise.core.errors import unknown
from stagewise.core.policy import Policy

FOLDER = Path(__file__).parent / "frozen"


def frozen_policies(name: str) -> list[Policy]:
    """Those of one set, whose files are called NAME.AGENT.policy. No name gives none."""
    sets: dict[str, list[Path]] = {}
    for path in sorted(FOLDER.glob("*.policy")):
        sets.setdefault(path.name.partition(".")[0], []).append(path)
    if name and name not in sets:
        raise unknown("set of frozen policies", name, sets)
    return list(map(load_policy, sets.get(name, [])))
