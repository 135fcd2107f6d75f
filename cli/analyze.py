"""`stagewise analyze`."""

import re
import sys
from collections.abc import Iterator
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option
from typer.core import TyperCommand

from stagewise.cli import common

_PAIRS_SHOWN = 10
_UNSETTLED = 3  # the exit status while the answer depends on an open question


class Command(TyperCommand):
    """After the file, reads `--covariates a b` as `--covariates a,b`."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        joined: list[str] = []
        for word in args:
            listing = joined[-2:-1] == ["--covariates"] and not args[0].startswith("-")
            if listing and not word.startswith("-"):
                joined[-1] += f",{word}"
            else:
                joined.append(word)
        return super().parse_args(ctx, joined)


def _by_column(codes: str) -> Iterator[str]:
    """`smoke=8,9` gives both codes to that column."""
    column = ""
    for code in common.split(codes):
        name, sign, _ = code.partition("=")
        named = sign and name.strip("<>")
        column = f"{name}=" if named else column
        yield code if named else column + code


def _timings(stated: list[str], layout: Path | None) -> dict[str, Any]:
    """A layout file's `known_from`, and over it each `a=1,b=never`. Names may hold commas."""
    from stagewise.core import StagewiseError
    from stagewise.core.utilities.files import read_toml

    found = read_toml(layout).get("known_from", {}) if layout else {}
    for text in stated if isinstance(found, dict) else ():
        entries = re.findall(r"\s*(.+?)\s*=\s*([\w?]+)\s*(?:,|$)|(.+)", text)
        if any(rest for _, _, rest in entries):
            raise StagewiseError(f"--known-from takes COLUMN=STAGE, next or never, not {text!r}.")
        found |= {name: when for name, when, _ in entries}
    return found


def analyze(
    file: Annotated[Path, Argument(help="CSV, TSV, Parquet, Excel, SAS, SPSS, Stata or R.")],
    id_: Annotated[str | None, Option("--id", help="The patient's column.")] = None,
    stage: Annotated[str | None, Option(help="Numbers or dates; omit for a wide table.")] = None,
    treatment: Annotated[str | None, Option(help="If wide, the stem: A for A1, A2.")] = None,
    outcome: Annotated[str | None, Option(help="One total for each patient.")] = None,
    covariates: Annotated[
        list[str] | None, Option(help="a,b,c or a b c (default: all usable columns).")
    ] = None,
    categorical: Annotated[str | None, Option(help="Covariates whose numbers are codes.")] = None,
    propensity: Annotated[
        str | None, Option(help="A column of known chances, or a,b,c by arm.")
    ] = None,
    propensity_of: Annotated[str | None, Option(help="received, or a treatment's label.")] = None,
    arms: Annotated[str | None, Option(help="The treatments' labels, if one is rare.")] = None,
    blank_is_no_decision: Annotated[
        bool, Option("--blank-is-no-decision", help="Wherever a treatment is blank.")
    ] = False,
    success: Annotated[str | None, Option(help="The outcome's label that counts as 1.")] = None,
    visits: Annotated[str | None, Option(help="Stages by: auto, schedule or order.")] = None,
    minimize: Annotated[bool, Option("--minimize", help="A smaller outcome is better.")] = False,
    layout: Annotated[Path | None, Option(help="A TOML file naming each stage's columns.")] = None,
    horizon: Annotated[
        int | None, Option(help="Keep patients with exactly this many stages.")
    ] = None,
    measurements: Annotated[Path | None, Option(help="A table of id, time and numbers.")] = None,
    time: Annotated[str | None, Option(help="When each stage began (default: --stage).")] = None,
    bandwidth: Annotated[float | None, Option(help="Default: half the gap between visits.")] = None,
    missing: Annotated[
        list[str] | None, Option(help="Missing-value codes: -999, or smoke=9; may be repeated.")
    ] = None,
    decimal: Annotated[str | None, Option(help="The decimal mark, if it is ambiguous.")] = None,
    date_format: Annotated[str | None, Option(help="Such as %d/%m/%Y.")] = None,
    encoding: Annotated[str | None, Option(help="Such as cp1250.")] = None,
    sheet: Annotated[str | None, Option(help="An Excel sheet, or an object in an R file.")] = None,
    agents: Annotated[
        str | None, Option(help="Default: sal,swl,q-learning,joint,policy-tree,auto.")
    ] = None,
    splits: Annotated[int | None, Option(help="Add this many of the paper's 80/20 splits.")] = None,
    seed: Annotated[int, Option(help="Fixes the folds and the fits.")] = 0,
    out: Annotated[Path, Option(help="The result folder.")] = Path("results/analysis"),
    as_json: common.Json = False,
    event: Annotated[
        str | None,
        Option(help="A time's status, or a flag in each period: COLUMN or COLUMN=VALUE."),
    ] = None,
    censored: Annotated[str | None, Option(help="Flags who was lost to follow-up.")] = None,
    until: Annotated[float | None, Option(help="The time up to which events count.")] = None,
    risk: Annotated[bool, Option("--risk", help="The risk by then, not the mean time.")] = False,
    uncensored: Annotated[bool, Option("--uncensored", help="No outcome is censored.")] = False,
    per_stage: Annotated[bool, Option("--per-stage", help="Each stage's outcomes add up.")] = False,
    maximize: Annotated[
        bool, Option("--maximize", help="A larger outcome or risk is better.")
    ] = False,
    cluster: Annotated[str | None, Option(help="A column of clinics or other clusters.")] = None,
    weights: Annotated[str | None, Option(help="A column of sampling weights.")] = None,
    known_from: Annotated[
        list[str] | None,
        Option(help="When columns were first known: age=1,response=2,bp=next,relapse=never."),
    ] = None,
    competing: Annotated[str | None, Option(help="Flags a competing event.")] = None,
    early_ends: Annotated[
        str | None, Option(help="Records that end early with no flag are: censored or complete.")
    ] = None,
    drop_untreated: Annotated[
        bool, Option("--drop-untreated", help="Leave out patients with no treatment.")
    ] = False,
    drop_undated: Annotated[
        bool, Option("--drop-undated", help="An event with no time is no outcome.")
    ] = False,
) -> None:
    """Learn and assess regimes on your own table.

    A research tool: its output is not medical advice. It exits with 3 if the answer depends on
    something that the table leaves open, and names the flag that settles it.

    \b
    Examples:
      stagewise analyze visits.csv --id patient --stage day --treatment drug --outcome score
      stagewise analyze wide.xlsx --treatment A --outcome y --covariates age,bmi --minimize
      stagewise analyze trial.csv --treatment arm --outcome days --event died --until 365
    """
    for name in ("splits.csv", "recommendations.csv"):
        common.protect(out / name, file, measurements)
    from stagewise import evaluation
    from stagewise.agents import TreePolicy
    from stagewise.evaluation.analysis.report import DISCLAIMER
    from stagewise.evaluation.analysis.run import AGENTS
    from stagewise.offline_data import read_cohort

    lists = {
        "covariates": ",".join(covariates or []),
        "categorical": categorical,
        "missing": ",".join(code for codes in missing or [] for code in _by_column(codes)),
        "arms": arms,
    }
    options = common.given(id=id_, stage=stage, treatment=treatment, outcome=outcome, time=time)
    options |= common.given(propensity=propensity, minimize=minimize or None, horizon=horizon)
    options |= common.given(bandwidth=bandwidth, decimal=decimal, date_format=date_format)
    options |= common.given(propensity_of=propensity_of, success=success, visits=visits)
    options |= common.given(blank_is_no_decision=blank_is_no_decision or None)
    options |= common.given(event=event, censored=censored, until=until, risk=risk or None)
    options |= common.given(uncensored=uncensored or None, per_stage=per_stage or None)
    options |= common.given(maximize=maximize or None, cluster=cluster, weights=weights)
    options |= common.given(encoding=encoding, sheet=sheet)
    options |= common.given(competing=competing, early_ends=early_ends)
    options |= common.given(
        drop_untreated=drop_untreated or None, drop_undated=drop_undated or None
    )
    if known_from:
        options["known_from"] = _timings(known_from, layout)
    options |= {name: common.split(text) for name, text in lists.items() if text}
    cohort = read_cohort(file, layout=layout, measurements=measurements, **options)
    assert cohort.account
    with redirect_stdout(sys.stderr if as_json else sys.stdout):
        common.print_table(["step", "count"], cohort.account.steps(cohort.measure))
        common.say()
        common.print_table(["column", "read as"], list(cohort.columns.items()))
        stages = "-".join(map(str, sorted({cohort.lengths.min(), cohort.lengths.max()})))
        common.say(
            "",
            *cohort.notes,
            f"Using {len(cohort):,} patients with {stages} stage{'s' * (stages != '1')}.\n",
            sep="\n",
            flush=True,
        )
    with common.progress_bar("rounds") as progress:
        found = evaluation.analyze(
            cohort,
            AGENTS if agents is None else common.split(agents),
            out,
            splits=splits,
            seed=seed,
            progress=progress,
        )
    if as_json:
        common.print_json(
            {
                "out": str(out),
                "patients": len(cohort),
                "columns": cohort.columns,
                "notes": cohort.notes,
            }
            | {"summary": found.summary.to_dict("records"), "cautions": found.cautions}
            | {"conclusion": found.conclusion, "best": found.best, "measure": cohort.measure}
            | {"pairs": found.pairs.to_dict("records"), "account": cohort.account._asdict()}
            | {"unsettled": [question._asdict() for question in found.unsettled]}
        )
    else:
        common.print_frame(found.summary.drop(columns=["snipw_sd", "dr_sd", "unmatched_splits"]))
        if 1 < len(found.pairs) <= _PAIRS_SHOWN:
            common.say()
            common.print_frame(found.pairs)
        for name, policy in found.policies.items():
            if isinstance(policy, TreePolicy):
                common.say(f"\nThe rule of {name}, learned from all patients:\n{policy}")
        common.say(
            "",
            found.conclusion,
            *(f"Caution: {caution}" for caution in found.cautions),
            DISCLAIMER,
            f"Wrote {out / 'report.html'} and {out / 'layout.toml'}",
            sep="\n",
        )
    if found.unsettled:
        if as_json:
            common.say(*(question.text for question in found.unsettled), sep="\n", file=sys.stderr)
        raise typer.Exit(_UNSETTLED)
    if found.failures:
        raise typer.Exit(1)
