"""`stagewise generate`, `fit`, `evaluate` and `recommend`: the steps of a run, one at a time."""

import enum
import io
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from stagewise.cli import common

Horizon = Annotated[int | None, Option(help="Stages (default: the preset's).")]
InstanceSeed = Annotated[int | None, Option(help="Picks the problem instance (default: 0).")]
PolicyFile = Annotated[Path, Argument(metavar="POLICY", help="A file from `fit` or `analyze`.")]


class Format(enum.StrEnum):
    """What `generate` can write."""

    parquet = "parquet"
    csv = "csv"
    d4rl = "d4rl"
    minari = "minari"


def _simulator(
    preset: str | None, changes: dict[str, Any], instance_seed: int | None, origin: dict[str, Any]
) -> Any:
    """The instance that the options name. Whatever they leave open is as in `origin`."""
    from stagewise.core.utilities.files import reading
    from stagewise.envs.adapters.arguments import foreign_code, make_simulator
    from stagewise.envs.contract.outside import is_outside

    seed = origin.get("instance_seed", 0) if instance_seed is None else instance_seed
    code, stored = foreign_code(origin), origin.get("scenario", "paper-tables")
    if code and not preset:  # a file must not choose code to run
        raise typer.BadParameter(f"the policy is for code of your own. Give --scenario {code}.")
    family = stored.get("family") if isinstance(stored, dict) else None
    if preset and not (is_outside(preset) and preset == family):  # then the stored settings hold
        return make_simulator(preset, seed, changes)
    if not preset:
        with reading("The policy's record of its log", "scenario"):
            make_simulator(stored, origin.get("instance_seed", 0), {})
    return make_simulator(stored, seed, changes)


def generate(
    out: Annotated[str, Option(help="The file to write; for Minari, the dataset's id.")],
    scenario: common.Preset = None,
    horizon: Horizon = None,
    changes: common.Changes = None,
    instance_seed: InstanceSeed = None,
    patients: Annotated[int | None, Option(help="Default: 800.")] = None,
    behavior: Annotated[
        str | None, Option(help="The logging policy (default: match:0.5; for doses, source).")
    ] = None,
    seed: Annotated[int | None, Option(help="Picks the patients (default: 0).")] = None,
    dataset: Annotated[str | None, Option(help="A standard dataset, instead of all that.")] = None,
    form: Annotated[
        Format | None, Option("--format", help="Default: by suffix, or parquet.")
    ] = None,
    as_json: common.Json = False,
) -> None:
    """Log a dataset from a simulator.

    \b
    Examples:
      stagewise generate --horizon 5 --patients 800 --out log.parquet
      stagewise generate --dataset paper-medium-v0 --format d4rl --out log.npz
      stagewise generate --format minari --out stagewise/my-log-v0
    """
    fields = common.parse_pairs(changes) | common.given(horizon=horizon)
    logging = common.given(patients=patients, behavior=behavior, seed=seed)
    if dataset and (fields or logging or scenario or instance_seed is not None):
        raise typer.BadParameter("--dataset fixes the scenario, size, behavior and seeds.")
    import numpy as np

    from stagewise.core.utilities.files import atomic_path, write_csv
    from stagewise.offline_data import collect, standard_dataset

    if dataset:
        data, _ = standard_dataset(dataset)
    else:
        data = collect(
            _simulator(scenario, fields, instance_seed, {}), **{"patients": 800} | logging
        )
    form = form or {".csv": Format.csv, ".npz": Format.d4rl}.get(Path(out).suffix, Format.parquet)
    if form is Format.parquet:
        data.save(out)
    elif form is Format.csv:
        frame = data.to_pandas()
        write_csv(out, list(frame), frame.itertuples(index=False))
    elif form is Format.d4rl:
        arrays: dict[str, Any] = data.to_transitions()
        with atomic_path(out) as scratch, scratch.open("wb") as file:
            np.savez(file, **arrays)
    else:
        data.to_minari(out)
    if as_json:
        common.print_json({"out": out, "format": form, "patients": len(data)} | data.metadata)
    else:
        common.say(f"Wrote {len(data):,} patients over {data.horizon} stages to {out} ({form}).")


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
) -> None:
    """Learn a policy from a dataset.

    \b
    Examples:
      stagewise fit log.parquet --agent joint --out joint.policy
      stagewise fit log.parquet --agent swl --option shared=true --out swl.policy
    """
    common.protect(out, data)
    from rich.console import Console

    from stagewise.agents import TreePolicy
    from stagewise.agents.registry import make_offline_agent
    from stagewise.core import as_policy
    from stagewise.offline_data import Dataset

    context = {"seed": seed, "device": device, "feedback": feedback}
    learner, log = (
        make_offline_agent(agent, common.parse_pairs(options), **context),
        Dataset.load(data),
    )
    with Console(stderr=True).status(f"Fitting {agent}"):
        policy = as_policy(learner.fit(log))
    info = getattr(policy, "info", {})
    info["data"] = log.metadata  # lets `evaluate` find the problem instance again
    policy.save(out)
    if as_json:
        common.print_json({"out": str(out)} | info)
        return
    common.say(f"Fitted {agent} to {len(log):,} patients and wrote {out}.")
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
    patients: Annotated[int, Option(help="New patients to treat.")] = 100_000,
    seed: Annotated[int, Option(help="Picks the patients.")] = 2,
    device: common.Device = "auto",
    data: Annotated[
        Path | None, Option(help="Estimate from this dataset, with no simulator.")
    ] = None,
    method: Annotated[
        str, Option(help="With --data: see `list estimators`, or module:function.")
    ] = "dr",
    as_json: common.Json = False,
    compile: common.Compile = False,
) -> None:
    """Score a policy in the simulator, or from a log.

    By default it runs on the problem instance that the policy's training data came from.

    \b
    Examples:
      stagewise evaluate joint.policy --patients 1000000
      stagewise evaluate joint.policy --patients 100000000 --compile
      stagewise evaluate joint.policy --data other-log.parquet --method dr --json
    """
    from stagewise import evaluation
    from stagewise.agents import load_policy
    from stagewise.offline_data import Dataset

    fitted = load_policy(policy)
    origin, fields = (
        fitted.info.get("data", {}),
        common.parse_pairs(changes) | common.given(horizon=horizon),
    )
    arguments: dict[str, Any] = {"method": method}
    if data and compile:
        raise typer.BadParameter("--compile is for rollouts, and --data uses none.")
    if data:
        result = vars(evaluation.estimate_value(fitted, Dataset.load(data), **arguments))
    elif scenario or fields or instance_seed is not None or "scenario" in origin:
        simulator = _simulator(scenario, fields, instance_seed, origin)
        with common.progress_bar("blocks") as progress:
            result = vars(
                evaluation.evaluate(
                    fitted, simulator, patients, seed, device, progress=progress, compile=compile
                )
            )
    else:
        raise typer.BadParameter(
            f"{policy} does not say which simulator it is for. Give --scenario, --horizon and "
            "--instance-seed, or --data."
        )
    if as_json:
        common.print_json(result)
        return
    errors = result.get("measure_stderrs", {})
    for name, mean in result.get("measures", {}).items():
        result = result | {f"measure {name}": (mean, "+-", errors[name])}
    for name, value in result.items():
        if isinstance(value, dict) or value is False:
            continue
        items = value if isinstance(value, tuple) else (value,)
        if (
            items
            and value is not None
            and not (name == "accuracy" and result["distance"] is not None)
        ):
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
