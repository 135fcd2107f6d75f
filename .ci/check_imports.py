"""Fail if a package imports one that it must not."""

import ast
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


def imported_names(node: ast.AST) -> list[str]:
    if isinstance(node, ast.Import):
        return [alias.name for alias in node.names]
    if isinstance(node, ast.ImportFrom):
        return [f"{'.' * node.level}{node.module}.{alias.name}" for alias in node.names]
    return []


def violations(root: Path) -> Iterator[str]:
    for package, allowed in ALLOWED.items():
        for path in sorted((root / package).rglob("*.py")):
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
                for name in imported_names(node):
                    top, _, rest = name.partition(".")
                    wrong = top == "stagewise" and rest.partition(".")[0] not in {package, *allowed}
                    if wrong or top in ("", *ALLOWED):  # relative and bare imports would evade this
                        yield f"{path}:{node.lineno}: {package} must not import {name}"


if __name__ == "__main__":
    root = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent.parent
    sys.exit("\n".join(violations(root)) or 0)
