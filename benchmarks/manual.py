"""Write the manual's tables and pictures of results: python benchmarks/manual.py [NAME ...].

Each comes from a folder in results/. Whatever runs that lacks are done first, so delete a folder to
measure it afresh. A page has `<!-- NAME -->` and `<!-- end -->` around each table.
"""

import argparse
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
    agents_across: bool = False
    scale: float = 1.0


_SAMPLED = "joint sal q-learning q-fitted c-learning bowl"
TABLES = {
    "sample-size": Table("sample-size", 20, "horizon patients", _SAMPLED, agents_across=True),
    "matching": Table("matching", 10, "behavior", "sal bowl"),
    "important-stages": Table("important-stages", 20, "important_stages", "sal-shared swl-shared"),
    "gaps-cloning": Table("gaps-cloning", 10, "behavior", "bc bowl-uncentred sal-trajectory"),
    "gaps-signs": Table("gaps-signs", 10, "random_signs horizon", "sal-shared", "accuracy"),
    "epicare-returns": Table(
        *("epicare", 8, "patients", "belief cql dqn iql q-learning filter"),
        agents_across=True,
        scale=100 / 64,
    ),
}
# How settings read. One that has no entry is left to `describe`.
WORDS = {
    "random_signs=True": "random signs",
    "random_signs=False": "all positive",
    **{f"important_stages={count}": str(count) for count in range(11)},
}


def finished(name: str, seeds: int) -> tuple[Any, list[dict[str, Any]]]:
    """A study's runs, and the paper's figures for it."""
    file = ROOT / "benchmarks" / "studies" / f"{name}.toml"
    study = (Study.load(file) if file.exists() else Study.suite(name)).replace(seeds=seeds)
    folder = Folder(RESULTS / name)
    done = (
        set() if folder.is_new() else {run.name for run in folder.read().own if run.status == "ok"}
    )
    if not all(plan.name in done for plan in study._design.plans()):
        benchmark(study, RESULTS / name, jobs=2)
    if (runs := load_results(RESULTS / name, study.seeds))["status"].eq("failed").any():
        sys.exit(f"Some runs in {RESULTS / name} failed.")
    return runs.assign(cell=runs["cell"].map(Cell.read)), study.settings["paper"]


def with_settings(runs: Any, keys: str) -> Any:
    """The runs with their settings named, in the order of `keys`."""

    def name(cell: Cell) -> str:
        flat = flat_cell(cell)
        words = (
            WORDS.get(assignment(key, flat[key]), describe(flat, [key]))
            for key in keys.split()
            if key in flat
        )
        return ", ".join(words)

    def order(cell: Cell) -> list[int]:
        flat = flat_cell(cell)
        return [seen[key].index(flat.get(key)) for key in seen]

    flats = [flat_cell(cell) for cell in runs["cell"]]
    seen = {key: [flat.get(key) for flat in flats] for key in keys.split()}
    runs = runs.assign(setting=runs["cell"].map(name), order=runs["cell"].map(order).map(tuple))
    return runs.sort_values("order", kind="stable")


def markdown(cells: dict[tuple[str, str], str]) -> str:
    """From texts by row and column, each in order of first appearance."""
    rows, columns = (list(dict.fromkeys(names)) for names in zip(*cells, strict=True))
    lines = [[row, *(cells.get((row, column), "") for column in columns)] for row in rows]
    return tables.markdown([["", *columns], *lines]).replace("  ", " ")


def means(table: Table) -> str:
    agents, (runs, paper) = table.agents.split(), finished(table.study, table.seeds)
    runs = with_settings(runs[runs["agent"].isin(agents)], table.keys)
    digits, cells = 1 if table.measure == "score" or table.scale != 1 else 3, {}
    for row in statistics.summarise(runs, paper).to_dict("records"):
        text = f"{row[table.measure] * table.scale:z.{digits}f}"
        if not math.isnan(theirs := row.get(f"paper_{table.measure}", math.nan)):
            text += f" ({theirs:z.3f})"
        cells[row["agent"], row["setting"]] = text
    settings = dict.fromkeys(setting for _, setting in cells)
    ordered = {(f"`{a}`", s): cells.get((a, s), "") for a in agents for s in settings}
    return markdown({k[::-1]: v for k, v in ordered.items()} if table.agents_across else ordered)


def printed_by(script: str, *arguments: str) -> str:
    """The table of a measurement that is no study, kept in results/ like the others."""
    name = "-".join([script, *arguments])
    if not (kept := RESULTS / f"{name}.md").exists():
        command = [sys.executable, ROOT / "benchmarks" / f"{script}.py", *arguments]
        done = subprocess.run(command, check=True, stdout=subprocess.PIPE)
        write_text(kept, done.stdout.decode())
    return kept.read_text(encoding="utf-8").rstrip("\n") + "\n"


def excerpt(table: str, rows: str, without: tuple[str, ...] = ()) -> str:
    """The rows of a printed table whose first words are listed, less some of its columns."""
    lines, _, below = table.partition("\n\n")
    heading, _, *body = (line.strip("|").split("|") for line in lines.splitlines())
    kept = [place for place, title in enumerate(heading) if title.strip() not in without]
    chosen = [row for row in body if row[0].split()[0].strip("`,") in rows.split()]
    cells = [[row[place].strip() for place in kept] for row in [heading, *chosen]]
    return f"{tables.markdown(cells)}\n{below}"


_TIMED = "paper-tables sepsis icu-sepsis epicare glucose"
OTHERS = {
    **leaderboard_tables.BLOCKS,
    **manual_examples.BLOCKS,
    "regular-grids": lambda: printed_by("regular_grids"),
    "twins-resemblance": lambda: printed_by("twins", "resemblance"),
    "twins-rankings": lambda: printed_by("twins", "rankings"),
    "trust-conclusions": lambda: printed_by("intervals", "conclusions"),
    "speed-environments": lambda: excerpt(
        printed_by("speed", "environments"), f"CartPole-v1 messages {_TIMED}", ("compiling",)
    ),
    "speed-rollouts": lambda: excerpt(
        printed_by("speed", "rollouts"), _TIMED, ("with AVX2", "on 1,000 patients", "compiling")
    ),
    "speed-gpu": lambda: excerpt(
        printed_by("speed", "gpu"), _TIMED, ("one thread, compiled", "its `compile=False`")
    ),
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
