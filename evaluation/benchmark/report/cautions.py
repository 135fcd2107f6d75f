"""What changed or flattered an agent's results without making a run fail."""

from typing import Any

from stagewise.evaluation.benchmark.rank.standings import Standings
from stagewise.evaluation.benchmark.records.names import TUNING_FROM
from stagewise.evaluation.benchmark.report.statistics import is_privileged, learners


def cautions(standings: Standings) -> list[str]:
    """Sentences for the terminal and the report alike, on the runs that were made here."""
    runs, header = standings.all_runs[~standings.all_runs["stored"]], standings.header
    if "forbidden" not in runs:  # a ladder's runs have no policies of their own
        return []
    found = []
    for label, own in runs[runs["forbidden"] > 0].groupby("agent", sort=False):
        for dosing, rows in own.groupby(own["distance"].notna()):
            what = (
                "gave doses that were out of range, and were clipped"
                if dosing
                else "picked forbidden treatments, which were replaced at random"
            )
            counts = rows.groupby("problem", sort=False)["forbidden"].mean()
            where = ", ".join(f"{count:,.0f} on {problem}" for problem, count in counts.items())
            found.append(f"{label} {what}: {where}, in a run of {header.eval_patients:,} patients.")
    found += [
        f"The policy of {label} is privileged: it saw the true state, and its rivals did not."
        for label in runs.loc[is_privileged(runs), "agent"].unique()
    ]
    found += _broken_limits(learners(runs))
    ran = set(runs["agent"])
    swept = {entry.sweep for label, entry in header.agents.items() if label in ran} - {""}
    if header.leaderboard and standings.seeds[0] < TUNING_FROM:
        found += [
            f"{label} was swept on reporting seeds, so its best setting's rank is flattered. Its "
            "tuned rank is not."
            for label in sorted(swept)
        ]
    return found


def _broken_limits(runs: Any) -> list[str]:
    if "within_limit" not in runs:
        return []
    kept = runs.dropna(subset="within_limit").groupby("agent", sort=False)["within_limit"]
    return [
        f"{label} was over the limit in {len(own) - own.sum()} of {len(own)} runs."
        for label, own in kept
        if not own.all()
    ]
