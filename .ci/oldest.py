"""Print pip constraints that hold each dependency to its lower bound in pyproject.toml."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]
extras = [lines for extra, lines in project["optional-dependencies"].items() if extra != "dev"]
for line in sum(extras, project["dependencies"]):
    name, bound = re.split(">=|,", line)[:2]
    print(f"{name}=={bound}")
