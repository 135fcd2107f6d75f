"""`stagewise diagnose`: why a policy loses."""

import functools
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from stagewise.cli import common
from stagewise.cli.instances import Horizon, InstanceSeed, floor_of, logged_behavior, problem_of
from stagewise.cli.policies import PolicyFile

_FIGURES = ("shortfall", "shortfall_stderr", "overestimation", "overestimation_stderr", "rollouts")


def diagnose(
    policy: PolicyFile,
    other: Annotated[Path | None, Argument(help="A second policy, to compare it with.")] = None,
    out: Annotated[Path, Option(help="The folder for the page.")] = Path("results/diagnosis"),
    task: Annotated[str | None, Option(help="A leaderboard's task: see `list tasks`.")] = None,
    scenario: common.Preset = None,
    horizon: Horizon = None,
    changes: common.Changes = None,
    instance_seed: InstanceSeed = None,
    limit: common.Limit = None,
    patients: Annotated[int | None, Option(help="New patients to treat (default: 2000).")] = None,
    seed: Annotated[
        int | None, Option(help="Picks the patients (default: 2), or a task's seed (default: 0).")
    ] = None,
    data: Annotated[Path | None, Option(help="The log, to tell what it covered.")] = None,
    behavior: Annotated[
        str | None, Option(help="The log's policy (default: as the policy's file records).")
    ] = None,
    floor: Annotated[
        str | None, Option(help="The policy that has a score of 0, such as behavior.")
    ] = None,
    rollouts: Annotated[
        int | None, Option(help="Pairs of rollouts behind each regret, in place of Q*.")
    ] = None,
    as_json: common.Json = False,
    trust: common.Trust = None,
) -> None:
    """Show where a policy loses against the oracle, and why.

    By default it runs on the problem instance that the policy's training data came from.

    \b
    Examples:
      stagewise diagnose dqn.policy --data log.parquet
      stagewise diagnose dqn.policy cql.policy --task core-3/expert-log --out results/why
    """
    fields = common.parse_pairs(changes) | common.given(horizon=horizon)
    stated = common.given(scenario=scenario, instance_seed=instance_seed, limit=limit, data=data)
    if task and (stated or fields or behavior or floor):
        raise typer.BadParameter("--task fixes the problem and its log.")
    from rich.console import Console

    from stagewise import evaluation
    from stagewise.agents import load_policy
    from stagewise.offline_data import Dataset

    policies = [(path.stem, load_policy(path)) for path in (policy, other) if path]
    options, info = common.given(patients=patients, rollouts=rollouts), policies[0][1].info
    run: Any
    if task:
        run = evaluation.load_task(task, seed or 0, common.split(trust)).diagnose
    else:
        limited = common.given(limit=common.parse_limit(limit))
        problem = problem_of(policy, info, scenario, fields, instance_seed, limited)
        origin, log = info.get("data", {}), Dataset.load(data) if data else None
        behavior = behavior or _named(logged_behavior(log.metadata if log else origin), problem)
        options |= common.given(seed=seed, behavior=behavior, floor=floor_of(floor, origin))
        run = functools.partial(evaluation.diagnose, simulator=problem, data=log)
    with Console(stderr=True).status("Diagnosing"):
        found = [run(fitted, name=name, **options) for name, fitted in policies]
        page = found[0].write(out, *found[1:])
    comparison = found[0].compare(found[1]) if other else None
    if as_json:
        records = [_record(one) for one in found]
        common.print_json({"page": str(page), "policies": records, "comparison": comparison})
        return
    for one in found:
        common.say(f"{one.name}:", *one.summary, sep="\n  ")
    common.say(*filter(None, [comparison, f"Wrote {page}"]), sep="\n")


def _named(behavior: str | None, problem: Any) -> str | None:
    """It, unless it is only the class of a policy that made a log in Python."""
    from stagewise.core import StagewiseError
    from stagewise.evaluation.diagnosis.coverage import Behavior

    try:
        return behavior if behavior and Behavior(behavior, problem) else None
    except StagewiseError:
        return None


def _record(diagnosis: Any) -> dict[str, Any]:
    findings = [{"kind": one.kind, "text": one.text} for one in diagnosis.findings]
    figures = {name: getattr(diagnosis, name) for name in ("name", *_FIGURES, "summary")}
    return figures | {"score": diagnosis.evaluation.score, "findings": findings}
