"""`stagewise doctor`."""

import platform
import re
from importlib import metadata
from typing import Annotated, Any

import typer
from typer import Option

from stagewise.cli import common


def doctor(
    device: Annotated[
        str | None, Option(help="cpu, cuda, cuda:N or mps (default: every device).")
    ] = None,
    quick: Annotated[bool, Option("--quick", help="Neither compile nor time a rollout.")] = False,
    as_json: common.Json = False,
) -> None:
    """Check that this machine's devices give the right results, and time them.

    It exits with 1 on a mismatch. What it prints can be pasted into a bug report.

    \b
    Examples:
      stagewise doctor
      stagewise doctor --device cuda:1 --quick
    """
    from stagewise.envs import presets
    from stagewise.evaluation.rollouts.doctor import examine

    devices, described = _devices(device)
    about, findings = _installation() | {"devices": described}, []
    with common.progress_bar("checks") as progress:
        for finding in examine(devices, timed=not quick):
            findings.append(finding)
            progress(len(findings), len(devices) * (len(presets()) + 1) * (2 - quick))
    failed = sum(not finding.passed for finding in findings)
    if as_json:
        common.print_json(about | {"passed": not failed, "checks": [f._asdict() for f in findings]})
    else:
        common.say("```text")
        for title, entries in about.items():
            common.say(f"{title}: {'; '.join(f'{name} {text}' for name, text in entries.items())}")
        common.say()
        rows = [(f.device, f.subject, "ok" if f.passed else "FAILED", f.detail) for f in findings]
        common.print_table(["device", "check", "result", "detail"], rows)
        common.say(f"\n{failed} of {len(findings)} checks failed.\n```")
    if failed:
        raise typer.Exit(1)


def _installation() -> dict[str, dict[str, str]]:
    import torch

    from stagewise.evaluation.benchmark.plan.fingerprint import versions

    extras: dict[str, list[str]] = {}
    for line in metadata.requires("stagewise") or ():
        if (found := re.match(r"([\w.-]+).*extra == .([\w-]+)", line)) and found[2] != "dev":
            extras.setdefault(found[2], []).extend([] if _is_installed(found[1]) else [found[1]])
    machine = {"system": platform.platform(), "torch threads": str(torch.get_num_threads())}
    machine["CUDA in torch's build"] = torch.version.cuda or "none"
    return {
        "machine": machine,
        "versions": versions(),
        "extras": {
            name: f"lacks {', '.join(missing)}" if missing else "installed"
            for name, missing in extras.items()
        },
    }


def _is_installed(package: str) -> bool:
    try:
        return bool(metadata.version(package))
    except metadata.PackageNotFoundError:
        return False


def _devices(wanted: str | None) -> tuple[list[Any], dict[str, str]]:
    """Those to check, and what each is. One that was not asked for may be unable to run."""
    import torch

    from stagewise.core import StagewiseError
    from stagewise.core.devices import listed_gpus, memory_of, resolve_device

    gpus = listed_gpus()
    names = ["cpu", *(f"cuda:{k}" for k in range(gpus["cuda"])), *["mps"] * gpus["mps"]]
    usable, described = [], {}
    for name in [wanted] if wanted else names:
        try:
            usable.append(device := resolve_device(name))
        except StagewiseError as error:
            if wanted:
                raise
            described[name] = f"is left out. {error}"
            continue
        if device.type == "cpu":
            described[name] = f"({torch.backends.cpu.get_cpu_capability()})"
        else:
            model = torch.cuda.get_device_name(device) if device.type == "cuda" else device.type
            described[name] = f"({model}, {memory_of(device) / 2**30:.0f} GiB)"
    return usable, described
