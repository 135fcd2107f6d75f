"""`python -m stagewise`."""

import sys
from pathlib import Path

# Python puts the current folder first on the path, where any library's imports would find it.
if sys.path[:1] == [str(Path.cwd())] and not sys.flags.safe_path:
    del sys.path[0]

from stagewise.cli import main

main()
