"""`stagewise freeze`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from stagewise.cli import common


def freeze(
    results: Annotated[Path, Argument(help="The result folder of a finished study.")],
    out: Annotated[Path, Option(help="The new folder, whose name is the leaderboard's.")],
    seeds: Annotated[int | None, Option(help="How many to keep (default: all).")] = None,
) -> None:
    """Turn a finished study into a leaderboard of your own.

    \b
    Examples:
      stagewise freeze results/clinic --out clinic-1
      stagewise benchmark --suite clinic-1 --trust clinic --agents my_agent:MeanContrast
    """
    from stagewise import evaluation
    from stagewise.evaluation.benchmark.plan.suites import Suite

    modules = Suite.open(evaluation.freeze(results, out, seeds)).modules
    trust = f" --trust {','.join(modules)}" if modules else ""
    common.say(f"Wrote {out}. To rank another agent among its runs:")
    common.say(f"  stagewise benchmark --suite {out}{trust} --agents MODULE:CLASS")
