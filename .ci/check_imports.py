"""Fail if a package or a room imports one that it must not, or if files import in a circle.

Imports inside functions and under `TYPE_CHECKING` count too: they hide a circle, not remove it.
"""

import ast
import graphlib
import sys
from collections.abc import Iterator
from pathlib import Path

ALLOWED = {
    "core": set(),
    "envs": {"core"},
    "offline_data": {"core", "envs"},
    "agents": {"core", "offline_data"},
    "evaluation": {"core", "envs", "offline_data", "agents"},
    "cli": {"core", "envs", "offline_data", "agents", "evaluation"},
}
# The rooms of a package, in order. Each may import only those before it. The files that stand
# beside them may import them all, and no room imports those.
ROOMS = {
    "stagewise.evaluation": ["rollouts", "diagnosis", "estimators", "analysis", "benchmark"],
    "stagewise.evaluation.benchmark": ["records", "plan", "run", "store", "rank", "report"],
}
# The one circle that the public interface calls for: a loaded dataset has its `Preparation`, and
# a `Preparation` makes datasets.
LATE = {("stagewise.offline_data.dataset", "stagewise.offline_data.tables.preparation")}


def imports(path: Path) -> Iterator[tuple[int, str]]:
    """The line and the dotted name of everything that a file imports."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from ((node.lineno, alias.name) for alias in node.names)
        if isinstance(node, ast.ImportFrom):
            start = "." * node.level + str(node.module)
            yield from ((node.lineno, f"{start}.{alias.name}") for alias in node.names)


def modules(root: Path) -> dict[str, Path]:
    paths = (path for package in ALLOWED for path in sorted((root / package).rglob("*.py")))
    dotted = {".".join(path.relative_to(root).with_suffix("").parts): path for path in paths}
    return {f"stagewise.{name}".removesuffix(".__init__"): path for name, path in dotted.items()}


def wrong_directions(files: dict[str, Path]) -> Iterator[str]:
    for module, path in files.items():
        package = module.split(".")[1]
        for line, name in imports(path):
            top, _, rest = name.partition(".")
            fine = {package, "__version__", "_launch", *ALLOWED[package]}
            wrong = top == "stagewise" and rest.partition(".")[0] not in fine
            if wrong or top in ("", *ALLOWED):  # relative and bare imports would evade this
                yield f"{path}:{line}: {package} must not import {name}"


def wrong_rooms(files: dict[str, Path]) -> Iterator[str]:
    def place(name: str, package: str) -> int:
        room = name.removeprefix(f"{package}.").partition(".")[0]
        return ROOMS[package].index(room) if room in ROOMS[package] else len(ROOMS[package])

    for package in ROOMS:
        for module, path in files.items():
            inside = [pair for pair in imports(path) if pair[1].startswith(f"{package}.")]
            for line, name in inside if module.startswith(f"{package}.") else ():
                if place(name, package) > place(module, package):
                    yield f"{path}:{line}: its room must not import {name}"


def circles(files: dict[str, Path]) -> Iterator[str]:
    graph = {}
    for module, path in files.items():
        names = (name if name in files else name.rpartition(".")[0] for _, name in imports(path))
        graph[module] = {name for name in names if name in files and (module, name) not in LATE}
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        yield "An import circle: " + " imports ".join(reversed(error.args[1]))


if __name__ == "__main__":
    found = modules(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent.parent)
    sys.exit("\n".join([*wrong_directions(found), *wrong_rooms(found), *circles(found)]) or 0)
