"""Write the manual's tables and pictures of results: python benchmarks/manual.py [NAME ...].

Each comes from a folder in results/. Whatever runs that lacks are done first, so delete a folder to
measure it afresh. A page has `<!-- NAME -->` and `<!-- end -->` around each table.
"""

import argparse
import functools
import math
import re
import subprocess
import sys
from pathlib import Path
from typing import Any, NamedTuple

import leaderboard_tables
import manual_examples

from stagewise.core.pages import tables
from stagewise.core.utilities.files import write_text
from stagewise.evaluation import Study, benchmark, load_results
from stagewise.evaluation.benchmark.plan.names import assignment, describe, flat_cell
from stagewise.evaluation.benchmark.records.cell import Cell
from stagewise.evaluation.benchmark.report import statistics
from stagewise.evaluation.benchmark.store.folder import Folder

ROOT = Path(__file__).parents[1]
RESULTS, DOCS = ROOT / "results", ROOT / "docs"


class Table(NamedTuple):
    """A suite's or study file's means, by setting and agent."""

    study: str
    seeds: int
    keys: str  # the fields that name a setting
    agents: str
    measure: str = "value"
    tracks: str = "total"
    agents_across: bool = False
    brief: bool = False  # name a setting only by what departs from `USUAL`
    scale: float = 1.0
    alone: bool = False  # run only these of the study's agents


_CLASSICS = "c-learning aipwe bowl rwl"
_PAPER = f"joint sal swl q-learning q-fitted {_CLASSICS}"
_SHARED = "sal-shared swl-shared dtreslo-shared shared-q"
_STRONG = "joint sal k-ipwl q-learning c-learning aipwe dtreslo dqn"
_SWITCHES = "linear-basis dense-only sparse-only linear-link no-pooling no-pairs no-mediation"
TABLES = {
    "sample-size": Table("sample-size", 20, "horizon patients", _PAPER, agents_across=True),
    "algorithm-1": Table(
        "sample-size", 5, "horizon patients", "algorithm-1 swl", agents_across=True, alone=True
    ),
    "matching": Table("matching", 10, "behavior", f"{_PAPER} behavior"),
    "long-horizon": Table("long-horizon", 10, "horizon", f"{_PAPER} dqn"),
    "important-stages": Table(
        *("important-stages", 20, "important_stages"),
        "joint sal-shared swl-shared swl-contrast shared-q q-learning c-learning bowl rwl",
    ),
    "complexity": Table(
        *("complexity", 10, "rule shared patients"),
        f"joint sal sal-shared q-learning {_CLASSICS}",
        agents_across=True,
    ),
    "k-ipwl": Table(
        *("k-ipwl", 10, "behavior"),
        "sal k-ipwl k-ipwl-unweighted k-ipwl-paper k-ipwl-true-0.5 k-ipwl-true-0.6 k-ipwl-true-0.7",
    ),
    "forest": Table(
        "forest", 10, "horizon patients", "sal c-learning c-learning-forest", agents_across=True
    ),
    "surrogates": Table(
        "surrogates", 10, "horizon", "sal sal-cross-entropy dtreslo c-learning bowl sowl"
    ),
    "shared": Table(
        "shared", 10, "shared horizon", f"sal swl dtreslo q-learning {_SHARED}", "accuracy"
    ),
    "robustness": Table("robustness", 10, "scenario", f"{_STRONG} lookahead", tracks="total stage"),
    "delayed": Table(
        *("delayed", 10, ""),
        f"{_STRONG} cql bcq bc shared-q bowl rwl sowl ppo dqn-online",
        tracks="total stage online",
    ),
    "offline-rl": Table(
        *("offline-rl", 10, "rule shared behavior"),
        "joint sal q-learning dqn cql bcq bc",
        tracks="total stage",
    ),
    "online-rl": Table("offline-rl", 10, "rule shared", "ppo dqn-online", tracks="online"),
    "large-logs": Table("large-logs", 5, "scenario patients", "tabular fqi behavior", "score"),
    "censoring": Table(
        "censoring",
        5,
        "censoring",
        "fqi dqn q-learning sal fqi-as-deaths",
        "score",
        agents_across=True,
    ),
    "doses": Table(
        "doses",
        5,
        "scenario case",
        "auto q-learning dwols sal fqi iql cql bc behavior",
        "score",
        agents_across=True,
    ),
    "epicare": Table(
        *("epicare", 8, "patients", "belief cql dqn iql q-learning dwols filter"),
        *("score", "stage", True),
    ),
    "epicare-returns": Table(
        *("epicare", 8, "patients", "belief cql dqn iql q-learning dwols filter"),
        *("value", "stage", True),
        scale=100 / 64,
    ),
    "chemo-levels": Table(
        "chemo-levels", 5, "scenario", "cql iql bcq behavior", "score", agents_across=True
    ),
    "gaps-cloning": Table(
        *("gaps-cloning", 10, "behavior"),
        "bc bowl-uncentred rwl-uncentred sal-unweighted sal-trajectory",
    ),
    "gaps-signs": Table(
        "gaps-signs", 10, "random_signs horizon", _SHARED, "accuracy", agents_across=True
    ),
    "gaps-signs-value": Table("gaps-signs", 10, "random_signs behavior", "untrained q-fitted"),
    "ablation": Table(
        "ablation", 5, "scenario shared", f"joint {_SWITCHES} no-lookahead q-learning"
    ),
    "limits": Table(
        *("limits", 20, "scenario shared patients rule behavior hidden_covariates"),
        "joint sal q-learning c-learning shared-q",
        agents_across=True,
        brief=True,
    ),
}
USUAL = {"scenario": "paper-tables", "patients": 800, "rule": "nonlinear", "behavior": "match:0.5"}
# How settings read. One that has no entry is left to `describe`; "" says nothing.
WORDS = {
    "shared=True": "shared",
    "shared=False": "",
    "rule=linear": "linear",
    "rule=nonlinear": "nonlinear",
    "random_signs=True": "random signs",
    "random_signs=False": "all positive",
    "hidden_covariates=0": "",
    "hidden_covariates=5": "hidden and noisy covariates, dropout",
    "group=all": "all groups",
    "group=adults": "adults",
    "scored_on.group=children": "scored on children",
    **{f"important_stages={count}": str(count) for count in range(11)},
}


def finished(name: str, seeds: int, **changes: Any) -> tuple[Any, list[dict[str, Any]]]:
    """A study's runs, and the paper's figures for it."""
    file = ROOT / "benchmarks" / "studies" / f"{name}.toml"
    study = (Study.load(file) if file.exists() else Study.suite(name)).replace(
        seeds=seeds, **changes
    )
    folder = Folder(RESULTS / name)
    done = (
        set() if folder.is_new() else {run.name for run in folder.read().own if run.status == "ok"}
    )
    if not all(plan.name in done for plan in study._design.plans()):
        benchmark(study, RESULTS / name, jobs=2)
    if (runs := load_results(RESULTS / name, study.seeds))["status"].eq("failed").any():
        sys.exit(f"Some runs in {RESULTS / name} failed.")
    return runs.assign(cell=runs["cell"].map(Cell.read)), study.settings["paper"]


def with_settings(runs: Any, keys: str, brief: bool = False) -> Any:
    """The runs with their settings named, in the order of `keys`."""
    usual = USUAL.items() if brief else ()

    def name(cell: Cell) -> str:
        flat = flat_cell(cell)
        words = (
            WORDS.get(assignment(key, flat[key]), describe(flat, [key]))
            for key in keys.split()
            if key in flat and (key, flat[key]) not in usual
        )
        return ", ".join(filter(None, words)) or "default"

    def order(cell: Cell) -> list[int]:
        flat = flat_cell(cell)
        return [seen[key].index(flat.get(key)) for key in seen]

    flats = [flat_cell(cell) for cell in runs["cell"]]
    seen = {key: [flat.get(key) for flat in flats] for key in ["feedback", *keys.split()]}
    runs = runs.assign(setting=runs["cell"].map(name), order=runs["cell"].map(order).map(tuple))
    return runs.sort_values("order", kind="stable")


def markdown(cells: dict[tuple[str, str], str]) -> str:
    """From texts by row and column, each in order of first appearance."""
    rows, columns = (list(dict.fromkeys(names)) for names in zip(*cells, strict=True))
    lines = [[row, *(cells.get((row, column), "") for column in columns)] for row in rows]
    return tables.markdown([["", *columns], *lines]).replace("  ", " ")


def means(table: Table) -> str:
    agents, tracks = table.agents.split(), table.tracks.split()
    runs, paper = finished(table.study, table.seeds, **{"agents": agents} if table.alone else {})
    runs = runs[runs["agent"].isin(agents) & runs["feedback"].isin(tracks)]
    summary, cells = statistics.summarise(with_settings(runs, table.keys, table.brief), paper), {}
    digits = 1 if table.measure == "score" or table.scale != 1 else 3
    for row in summary.to_dict("records"):
        track = [f"`{row['track']}`"] * (len(tracks) > 1)
        setting = ", ".join(track + [row["setting"]] * bool(table.keys))
        text = f"{row[table.measure] * table.scale:z.{digits}f}"
        theirs = row.get(f"paper_{table.measure}", math.nan)
        cells[row["agent"], setting] = text + ("" if math.isnan(theirs) else f" ({theirs:z.3f})")
    settings = dict.fromkeys(setting for _, setting in cells)
    ordered = {(f"`{a}`", s): cells.get((a, s), "") for a in agents for s in settings}
    return markdown({k[::-1]: v for k, v in ordered.items()} if table.agents_across else ordered)


def figures(study: str, keys: str, digits: dict[str, int]) -> str:
    """A row for each setting and agent, with the mean of each of some columns over five seeds."""
    runs, cells = with_settings(finished(study, 5)[0], keys), {}
    for (setting, agent), own in runs.groupby(["setting", "agent"], sort=False):
        for column, places in digits.items():
            mean = own[column].astype(float).mean()
            text = "" if math.isnan(mean) else f"{mean:z.{places}f}"
            cells[f"{setting}: `{agent}`", column.replace("_", " ")] = text
    return markdown(cells)


def sample_size_plot() -> str:
    from stagewise.core.pages import page
    from stagewise.evaluation.benchmark.report import plots

    runs, paper = finished(*TABLES["sample-size"][:2])
    runs = statistics.with_differences(
        runs[runs["agent"].isin(["sal", "joint", "q-learning", "bowl"])]
    )
    with page.plot_style():
        figure = plots.values(runs, statistics.summarise(runs, paper), page.styles(runs["agent"]))
        figure.savefig(DOCS / "sample-size.png", dpi=110)
    return "![Value against the number of training patients, at three horizons](sample-size.png)\n"


def printed_by(script: str, *arguments: str) -> str:
    """The table of a measurement that is no study, kept in results/ like the others."""
    name = "-".join([script, *arguments])
    if not (kept := RESULTS / f"{name}.md").exists():
        command = [sys.executable, ROOT / "benchmarks" / f"{script}.py", *arguments]
        done = subprocess.run(command, check=True, stdout=subprocess.PIPE)
        write_text(kept, done.stdout.decode())
    return kept.read_text(encoding="utf-8").rstrip("\n") + "\n"


# By the start of their marks and their script, measurements that come in parts.
_PARTS = {
    ("trust", "intervals"): "conclusions outcomes estimates reports",
    ("twins", "twins"): "resemblance rankings",
    ("speed", "speed"): "environments training rollouts threads memory gpu fits joint auto tables "
    "command diagnoses",
}
OTHERS = {
    **leaderboard_tables.BLOCKS,
    **manual_examples.BLOCKS,
    "sample-size-plot": sample_size_plot,
    "glucose": lambda: figures(
        "glucose",
        "group scored_on",
        {"floor_score": 0, "value": 1, "home_value": 1, "in range": 1, "below 70": 1, "ended": 3},
    ),
    "regular-grids": lambda: printed_by("regular_grids"),
    "narrow-logs": lambda: printed_by("narrow_logs"),
    "libraries": lambda: printed_by("libraries"),
    "patient-weights": lambda: printed_by("patient_weights"),
    "joint-limits": lambda: printed_by("joint_limits"),
    **{
        f"{name}-{part}": functools.partial(printed_by, script, part)
        for (name, script), parts in _PARTS.items()
        for part in parts.split()
    },
}
BLOCK = re.compile(r"(<!-- (?P<name>[\w-]+) -->\n).*?(<!-- end -->)", re.DOTALL)


def filled(text: str, names: list[str]) -> str:
    """A page with these blocks written anew."""

    def block(found: re.Match[str]) -> str:
        if (name := found["name"]) not in names:
            return found[0]
        return (
            f"{found[1]}\n{means(TABLES[name]) if name in TABLES else OTHERS[name]()}\n{found[3]}"
        )

    return BLOCK.sub(block, text)


if __name__ == "__main__":
    known = [*TABLES, *OTHERS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(known)} (default: all)")
    if wrong := set(names := parser.parse_args().names) - set(known):
        parser.error(f"unknown name {wrong.pop()!r}")
    known.remove("speed-gpu")  # it needs a card, so it is written only when it is named
    for path in [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]:
        write_text(path, filled(path.read_text(encoding="utf-8"), names or known))
