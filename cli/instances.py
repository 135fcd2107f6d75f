"""The problem instance that a command's options name."""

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
