"""From a study to its runs: its cells, its entrants, the suites and the criteria."""

__all__: list[str] = []
