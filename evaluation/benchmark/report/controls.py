"""The section of a report on the problems' controls."""

import pandas as pd

from stagewise.core.pages.page import Section, write_table
from stagewise.evaluation.benchmark.rank.findings import findings, in_words
from stagewise.evaluation.benchmark.rank.ranking import figures_of
from stagewise.evaluation.benchmark.rank.standings import Standings
from stagewise.evaluation.benchmark.records.names import is_online

_BLIND = {
    "agent": "The blind loss is how far the best schedule, which reads no covariate, is behind the "
    "best known policy.",
    "estimator": "The blind loss is the regret of choosing the policy with the least noise, "
    "without reading an outcome.",
}
_MOST_OWN = 3  # of the researcher's entrants that get a column


def sections(standings: Standings) -> list[Section]:
    """None if no control was run. It saves the tables."""
    if standings.controls.empty:
        return []
    criterion, found = standings.criterion, findings(standings)
    section = Section(
        "Controls",
        f"Each problem has two {criterion.entrant}s that differ only in the ability that it tests. "
        "The loss is how much worse the one without it does, and the p value is that of a paired "
        f"t-test over seeds. {_BLIND[criterion.entrant]} Controls have no rank.",
    )
    beside = _entrants(standings).reindex(found["problem"]).reset_index(drop=True)
    table = pd.concat([found.drop(columns="note"), beside, found["note"]], axis=1)
    digits = dict.fromkeys(table, criterion.digits) | {"p_value": 3}
    section.add_table(
        f"The mean {criterion.title} of each. {criterion.counting}", table, False, digits
    )
    pairs = pd.DataFrame(
        {"problem": problem, "with": in_words(pair.with_it), "without": in_words(pair.without_it)}
        for problem, pair in standings.header.control_settings.items()
    )
    section.add_table("What they are", pairs, folded=True)
    write_table(table, standings.folder / "tables" / "controls", digits)
    return [section]


def _entrants(standings: Standings) -> pd.DataFrame:
    """By problem: the median and the best of those that use the log, and the researcher's own."""
    criterion, runs = standings.criterion, standings.runs
    runs = runs[~runs["reference"] & ~runs["track"].map(is_online).astype(bool)]
    counted = figures_of(runs, criterion).clip(*criterion.bounds)
    means = counted.groupby([runs["problem"], runs["agent"]]).mean().unstack()
    columns = {
        f"median_{criterion.entrant}": means.median(axis=1),
        f"best_{criterion.entrant}": criterion.sign * (criterion.sign * means).max(axis=1),
    }
    own = [label for label in standings.own if label in means][:_MOST_OWN]
    return pd.DataFrame(columns | {f"yours: {label}": means[label] for label in own})
