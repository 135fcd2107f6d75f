"""Studies and leaderboards. Their public names are in `stagewise.evaluation`.

Each room imports only those before it: `records`, `plan`, `run`, `store`, `rank`, `report`. The
files beside this one are the commands, which stand on them all.

As an attribute, `stagewise.evaluation.benchmark` is the function. So import from these modules with
`from stagewise.evaluation.benchmark.ROOM import NAME`.
"""

__all__: list[str] = []
