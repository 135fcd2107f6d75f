"""The problem instance that a command's options name."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

Horizon = Annotated[int | None, Option(help="Stages (default: the preset's).")]
InstanceSeed = Annotated[int | None, Option(help="Picks the problem instance (default: 0).")]


def simulator_of(
    preset: str | None, changes: dict[str, Any], instance_seed: int | None, origin: dict[str, Any]
) -> Any:
    """The instance that the options name. Whatever they leave open is as in `origin`."""
    from stagewise.core.utilities.files import reading
    from stagewise.envs.adapters.arguments import foreign_code, make_simulator
    from stagewise.envs.problems import PRESETS

    seed = origin.get("instance_seed", 0) if instance_seed is None else instance_seed
    code, stored = foreign_code(origin), origin.get("scenario", "paper-tables")
    if code and not preset:  # a file must not choose code to run
        raise typer.BadParameter(f"the policy is for code of your own. Give --scenario {code}.")
    family = stored.get("family") if isinstance(stored, dict) else None
    if preset and (preset in PRESETS or preset != family):  # then the stored settings hold
        return make_simulator(preset, seed, changes)
    if not preset:
        with reading("The policy's record of its log", "scenario"):
            make_simulator(stored, origin.get("instance_seed", 0), {})
    return make_simulator(stored, seed, changes)


def problem_of(
    policy: Path,
    info: dict[str, Any],
    preset: str | None,
    fields: dict[str, Any],
    instance_seed: int | None,
    limit: dict[str, Any],
) -> Any:
    """The instance that the options name. By default it is a policy's log's, with its limit."""
    origin = info.get("data", {})
    if not (preset or fields or instance_seed is not None or "scenario" in origin):
        raise typer.BadParameter(
            f"{policy} does not say which simulator it is for. Give --scenario, --horizon and "
            "--instance-seed; or --task."
        )
    usual = {"limit": info["limit"]} if info.get("limit") and not preset else {}
    return simulator_of(preset, usual | fields | limit, instance_seed, origin)


def logged_behavior(origin: dict[str, Any]) -> str | None:
    """That of the log which a policy's file records, if it is built in."""
    from stagewise.offline_data.behaviors import names_code
    from stagewise.offline_data.mixtures import terms

    logged = origin.get("behavior")
    # A file must not choose code to run.
    is_ours = isinstance(logged, str) and not any(names_code(part) for _, part in terms(logged))
    return logged if is_ours else None


def floor_of(name: str | None, origin: dict[str, Any]) -> str | None:
    """`behavior` is that of the policy's log."""
    if name != "behavior":
        return name
    if (logged := logged_behavior(origin)) is None:
        raise typer.BadParameter("the policy records no built-in behavior. Name one with --floor.")
    return logged
