"""`stagewise fit`, `evaluate` and `recommend`: the steps of a run, one at a time."""

import io
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from stagewise.cli import common
from stagewise.cli.instances import Horizon, InstanceSeed, floor_of, problem_of

PolicyFile = Annotated[Path, Argument(metavar="POLICY", help="A file from `fit` or `analyze`.")]


def fit(
    data: Annotated[Path, Argument(help="A dataset from `generate` or `Dataset.save`.")],
    out: Annotated[Path, Option(help="The policy file to write.")],
    agent: Annotated[str, Option(help="See `list agents`.")] = "sal",
    options: Annotated[
        list[str] | None,
        Option("--option", metavar="NAME=VALUE", help="An agent's option; may be repeated."),
    ] = None,
    feedback: Annotated[str, Option(help="total, or stage to use stage rewards.")] = "total",
    seed: Annotated[int, Option(help="Fixes the fit's random choices.")] = 0,
    device: common.Device = "cpu",
    as_json: common.Json = False,
    limit: common.Limit = None,
) -> None:
    """Learn a policy from a dataset.

    \b
    Examples:
      stagewise fit log.parquet --agent joint --out joint.policy
      stagewise fit log.parquet --agent swl --option shared=true --out swl.policy
      stagewise fit sepsis.parquet --agent lagrangian --limit drugs=2 --out safe.policy
    """
    common.protect(out, data)
    from rich.console import Console

    from stagewise.agents import TreePolicy
    from stagewise.agents.registry import make_offline_agent
    from stagewise.core import as_policy
    from stagewise.core.costs import as_table
    from stagewise.offline_data import Dataset

    context = {"seed": seed, "device": device, "feedback": feedback}
    learner = make_offline_agent(agent, common.parse_pairs(options), **context)
    log = Dataset.load(data)
    if limit:
        log = log.replace(limit=common.parse_limit(limit))
    with Console(stderr=True).status(f"Fitting {agent}"):
        policy = as_policy(learner.fit(log))
    info = getattr(policy, "info", {})
    info["data"] = log.metadata  # lets `evaluate` find the problem instance again
    if log.limit:
        info["limit"] = as_table(log.limit)
    policy.save(out)
    if as_json:
        common.print_json({"out": str(out)} | info)
        return
    common.say(f"Fitted {agent} to {len(log):,} patients and wrote {out}.")
    if hasattr(learner, "learn"):
        common.say("That is its fit alone. A benchmark also lets it learn from new patients.")
    if info.get("propensities") == "estimated":
        common.say("The log has no propensities, so they were estimated.")
    if "reason" in info:
        common.say(info["reason"])
    if isinstance(policy, TreePolicy):
        common.say(policy)
    if "stage_weights" in info:
        common.say("Stage weights:", *(f"{weight:.3f}" for weight in info["stage_weights"]))


def evaluate(
    policy: PolicyFile,
    scenario: common.Preset = None,
    horizon: Horizon = None,
    changes: common.Changes = None,
    instance_seed: InstanceSeed = None,
    patients: Annotated[int | None, Option(help="New patients to treat (default: 100000).")] = None,
    seed: Annotated[
        int | None, Option(help="Picks the patients (default: 2), or a task's seed (default: 0).")
    ] = None,
    device: common.Device = "auto",
    data: Annotated[
        Path | None, Option(help="Estimate from this dataset, with no simulator.")
    ] = None,
    method: Annotated[
        str, Option(help="With --data: see `list estimators`, or module:function.")
    ] = "dr",
    as_json: common.Json = False,
    compile: common.Compile = False,
    task: Annotated[
        str | None, Option(help="Score it on a leaderboard's task: see `list tasks`.")
    ] = None,
    submit: Annotated[
        Path | None, Option(metavar="FOLDER", help="With --task: add the run to this folder.")
    ] = None,
    agent: Annotated[str | None, Option(help="With --submit: the label to rank it under.")] = None,
    limit: common.Limit = None,
    floor: Annotated[
        str | None, Option(help="The policy that has 0 in the floor score, such as behavior.")
    ] = None,
    trust: common.Trust = None,
) -> None:
    """Score a policy in the simulator, or from a log.

    By default it runs on the problem instance that the policy's training data came from, and under
    that log's limit.

    \b
    Examples:
      stagewise evaluate joint.policy --patients 1000000
      stagewise evaluate joint.policy --patients 1000000 --compile
      stagewise evaluate joint.policy --task core-3/confounding --seed 0
      stagewise evaluate joint.policy --data other-log.parquet --method dr --json
    """
    from stagewise import evaluation
    from stagewise.agents import load_policy
    from stagewise.core.errors import task_hint
    from stagewise.offline_data import Dataset

    fields = common.parse_pairs(changes) | common.given(horizon=horizon)
    limited = common.given(limit=common.parse_limit(limit))
    elsewhere = common.given(
        scenario=scenario, instance_seed=instance_seed, patients=patients, data=data
    )
    if task and (elsewhere or fields or compile or limit or floor):
        raise typer.BadParameter("--task fixes the problem and its test patients.")
    if (submit is None) != (agent is None) or (submit and not task):
        raise typer.BadParameter("to add a run to a folder, give --task, --submit and --agent.")
    if data and (flags := common.given(compile=compile or None, limit=limit, floor=floor)):
        raise typer.BadParameter(f"--{min(flags)} is for rollouts, and --data uses none.")
    if data and not data.exists() and (hint := task_hint(data.as_posix())) and not data.suffix:
        raise typer.BadParameter(f"there is no file {data}.{hint}")
    fitted = load_policy(policy)
    origin = fitted.info.get("data", {})
    arguments: dict[str, Any] = {"method": method}
    if task:
        found = evaluation.load_task(task, seed or 0, common.split(trust))
        if submit and agent:
            result = vars(found.submit(fitted, submit, agent, device))
        else:
            result = vars(found.evaluate(fitted, device))
    elif data:
        result = vars(evaluation.estimate_value(fitted, Dataset.load(data), **arguments))
    else:
        simulator = problem_of(policy, fitted.info, scenario, fields, instance_seed, limited)
        options: dict[str, Any] = {"compile": compile, "floor": floor_of(floor, origin)}
        patients, seed = 100_000 if patients is None else patients, 2 if seed is None else seed
        with common.progress_bar("blocks") as progress:
            scored = evaluation.evaluate(
                fitted, simulator, patients, seed, device, progress=progress, **options
            )
        result = vars(scored)
    if as_json:
        common.print_json(result)
    else:
        _print_figures(result)


def _print_figures(result: dict[str, Any]) -> None:
    """A line for each figure that says something of this problem."""
    lines = {name: value for name, value in result.items() if not isinstance(value, dict)}
    if result.get("distance") is not None:  # doses have that instead
        del lines["accuracy"]
    if result.get("within_limit") is False:
        lines["within_limit"] = "False"
    for name, mean in result.get("measures", {}).items():
        lines[f"measure {name}"] = (mean, "+-", result["measure_stderrs"][name])
    for name, value in lines.items():
        items = value if isinstance(value, tuple) else (value,)
        if items and value is not None and value is not False:
            common.say(f"{name:22}", *(f"{x:.4f}" if isinstance(x, float) else x for x in items))


def recommend(
    policy: PolicyFile,
    data: Annotated[Path, Argument(help="A dataset, or a raw table for a policy from `analyze`.")],
    measurements: Annotated[Path | None, Option(help="The table's timed measurements.")] = None,
    out: Annotated[Path | None, Option(help="A CSV file (default: standard output).")] = None,
    as_json: common.Json = False,
) -> None:
    """Recommend a treatment for each patient and stage.

    In a raw table, the outcome and each patient's latest treatment may be missing.

    \b
    Examples:
      stagewise recommend joint.policy log.parquet --out recommended.csv
      stagewise recommend results/trial/policies/joint.policy new-patients.csv
    """
    common.protect(out, policy, data, measurements)
    from stagewise.agents import load_policy
    from stagewise.core.utilities.files import write_csv, write_rows
    from stagewise.evaluation import recommend_table

    frame = recommend_table(load_policy(policy), data, measurements=measurements)
    if out:
        write_csv(out, list(frame), frame.itertuples(index=False))
    if as_json:
        common.print_json(frame.to_dict("records"))
    elif out:
        common.say(f"Wrote {len(frame):,} recommendations to {out}.")
    else:
        text = io.StringIO()
        write_rows(text, list(frame), frame.itertuples(index=False))
        common.say(text.getvalue().removesuffix("\n"))
