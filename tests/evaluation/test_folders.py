"""A result folder cannot be spoiled, and says what it really ranked."""

import json
import os
import random
import shutil
import subprocess
import sys

import numpy as np
import outside_agents
import pandas as pd
import pytest
import warm
from folders import suite
from helpers import ROOT, always

from stagewise.core import StagewiseError
from stagewise.evaluation import (
    Study,
    benchmark,
    check_suite,
    export_results,
    freeze,
    load_task,
    load_tasks,
    rank_agents,
)
from stagewise.evaluation.benchmark.rank.standings import Standings

pytestmark = pytest.mark.usefixtures("undrawn")
CONTROL = {"ability": "a rule", "with": "oracle", "without": "random"}
SMALL = {"patients": 40, "eval_patients": 50, "curve_patients": 0, "seeds": 2}
GRIDS = [{"problem": "a", "horizon": 1}, {"problem": "b", "horizon": 2}]


@pytest.fixture(scope="module")
def board(tmp_path_factory):
    """A small leaderboard, with a variant and controls."""
    folder = tmp_path_factory.mktemp("board")
    options = {"ridged": {"agent": "q-learning", "regressor_ridge": 9}}
    study = Study(**SMALL, grid=GRIDS, agents=["dwols", "ridged"], options=options, control=CONTROL)
    benchmark(study, folder / "results")
    return freeze(folder / "results", folder / "small-1")


def test_a_folder_s_stored_controls_keep_their_description(board, tmp_path):
    later = shutil.copytree(board, tmp_path / board.name)
    benchmark(Study.suite(later), tmp_path / "mine")
    file = later / "suite.toml"
    file.write_text(file.read_text().replace("a rule", "luck"))
    benchmark(Study.suite(later), tmp_path / "mine")
    benchmark(Study.suite(later), tmp_path / "new")
    for folder, ability in (("mine", "a rule"), ("new", "luck")):
        assert set(pd.read_csv(tmp_path / folder / "tables/controls.csv")["ability"]) == {ability}


def shared_files(folder):
    names = ["study.json", "stored.json", "runs/*"]
    return {path: path.read_bytes() for name in names for path in folder.glob(name)}


def commands(board, folder, rng):
    """One of each kind, with some arguments drawn at random."""
    label, seed = f"mine-{rng.randrange(10**6)}", rng.choice([0, 1, 2, 500])
    mine = Study.suite(board).replace(agents={label: "q-learning"}, curve_patients=0)
    task = load_task(board / rng.choice("ab"), seed)
    changes = [
        {"first_seed": 500},
        {"seeds": rng.choice([1, 3])},
        {"agents": [rng.choice(["dwols", "ridged", "random"])]},
        {"controls": True},
        {"leaderboard": ""},
        {"leaderboard": "core-1"},
        {"ranked_by": "floor_score"},
        {"problems": "a"},
        {"patients": 41},
        {"eval_patients": 51},
        {"name": "another"},
    ]
    return [
        lambda: benchmark(mine, folder),
        lambda: benchmark(mine, folder, run_built_in=True),
        lambda: check_suite(mine, folder, seeds=2),
        lambda: task.submit(always(0), folder, label),
        lambda: task.submit(always(0), folder, rng.choice(["dwols", "ridged", "ridged ", "first"])),
        *(lambda change=change: benchmark(mine.replace(**change), folder) for change in changes),
    ]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", range(3))
def test_no_sequence_of_commands_changes_a_stored_run_or_an_earlier_ranking(
    seed, board, tmp_path, unreported
):
    rng, refused = random.Random(seed), 0
    benchmark(Study.suite(board).replace(agents={"first": "q-learning"}), tmp_path)
    (first,) = Standings(tmp_path).rankings.values()
    for number in rng.sample(range(16), 16):
        before = shared_files(tmp_path)
        try:
            commands(board, tmp_path, rng)[number]()
        except StagewiseError:
            refused += 1
            assert shared_files(tmp_path) == before
        del before[tmp_path / "study.json"]
        assert before.items() <= shared_files(tmp_path).items()
        standings = Standings(tmp_path)
        assert (standings.header.name, standings.header.leaderboard) == ("small-1", "small-1")
        (now,) = standings.rankings.values()
        pd.testing.assert_frame_equal(now.counted[first.entrants], first.counted)
    assert 8 <= refused <= 13


def test_tuning_in_a_plain_folder_leaves_its_ranking_and_a_check_is_refused(tmp_path, unreported):
    study = Study(**SMALL, horizon=1, agents=["dwols", "random"], control=CONTROL, controls=False)
    benchmark(study, tmp_path)
    before = rank_agents(tmp_path)
    benchmark(study.replace(first_seed=500), tmp_path)
    benchmark(study.replace(seeds=1), tmp_path)
    pd.testing.assert_frame_equal(rank_agents(tmp_path), before)
    with pytest.raises(StagewiseError, match="a check is kept apart"):
        check_suite(study, tmp_path)


def test_damaged_repeated_and_foreign_files_are_named_and_change_no_rank(tmp_path, unreported):
    study = Study(**SMALL, horizon=1, agents=["dwols", "q-learning"])
    benchmark(study, tmp_path)
    before, (path, *_) = rank_agents(tmp_path), (tmp_path / "runs").iterdir()
    run = json.loads(path.read_text())
    others = {
        "0 copy": run | {"score": -50.0},
        "foreign": run | {"agent": "x"},
        "list": [],
        "a": {},
    }
    for name, contents in others.items():
        (path.parent / f"{name}.json").write_text(json.dumps(contents))
    with pytest.warns(UserWarning) as said:
        pd.testing.assert_frame_equal(rank_agents(tmp_path), before)
    assert all(any(f"{name}.json" in str(one.message) for one in said) for name in others)
    path.write_text(path.read_text()[:99])
    (path.parent / "0 copy.json").unlink()
    with pytest.warns(UserWarning) as said:
        assert rank_agents(tmp_path)["rank"].count() == 1
        assert len(benchmark(study, tmp_path)) == 4
    for words in (f"{path.name} is truncated", f"{run['agent']} is missing 1 of the 2 tasks"):
        assert any(words in str(one.message) for one in said)


def test_a_folder_refuses_other_contents_of_a_file_that_its_problem_names(tmp_path, unreported):
    (path := tmp_path / "effect.txt").write_text("1")
    study = Study(**SMALL, scenario="outside_problems:FromFile", path=path, agents="dwols")
    first = benchmark(study, tmp_path / "a")
    board = freeze(tmp_path / "a", tmp_path / "file-1")
    path.write_text("3")
    with pytest.raises(StagewiseError, match="the digest of .*effect.txt"):
        benchmark(study, tmp_path / "a")
    assert benchmark(study, tmp_path / "b")["oracle_value"].equals(3 * first["oracle_value"])
    with pytest.warns(UserWarning, match="effect.txt is not the file that the stored runs had"):
        load_tasks(board)[0].submit(always(0), tmp_path / "c", "mine")


def test_a_run_is_outdated_when_a_file_among_its_options_changes(tmp_path, unreported):
    (path := tmp_path / "arm.txt").write_text("0")
    options = {"mine": {"agent": outside_agents.FromFile, "path": path}}
    study = Study(**SMALL | {"seeds": 1}, horizon=1, agents="mine", options=options)
    first = benchmark(study, tmp_path / "out")["value"][0]
    path.write_text("1")
    with pytest.warns(UserWarning, match="a file that their options name"):
        assert benchmark(study, tmp_path / "out")["value"][0] == first
    assert benchmark(study, tmp_path / "out", rerun_changed=True)["value"][0] != first


@pytest.mark.parametrize(
    "label",
    ["", "cql ", "c\u200bql", "a\nb", "cql", "cql-textbook", "filter", "control-with", "behavior"],
)
def test_a_study_and_a_submission_refuse_the_same_labels(label, tmp_path):
    with pytest.raises(StagewiseError, match="label"):
        load_task("core-3/censoring").submit(always(0), tmp_path / "out", label)
    with pytest.raises(StagewiseError, match="label"):
        suite("core-3", problems="censoring", agents={label: "sal"})
    assert not (tmp_path / "out").exists()


def test_labels_are_checked_against_each_other():
    grids = [{"horizon": 1, "agents": {"mine": "sal"}}, {"horizon": 2, "agents": {"mine": "swl"}}]
    with pytest.raises(StagewiseError, match="stands for both sal and swl"):
        Study(grid=grids)
    with pytest.raises(StagewiseError, match="each in its own way"):
        Study(agents="sal", grid=[{}, {"options": {"sal": {"ridge": 1}}}])
    with pytest.raises(StagewiseError, match=r"Two agents are called sal\[ridge=1\]"):
        Study(agents={"sal[ridge=1]": "swl", "sal": "sal"}, options={"sal": {"ridge": [1, 2]}})


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_label_that_is_a_column_s_name_or_markup_is_only_a_name(board, tmp_path):
    labels = ["problem", "seed", "agent", "rank", "$a$ ~~b~~"]
    for label in labels:
        for task in load_tasks(board):
            task.submit(always(0), tmp_path, label)
    assert rank_agents(tmp_path).loc[labels, "rank"].nunique() == 1
    assert r"| \$a\$ \~\~b\~\~ |" in export_results(tmp_path, tmp_path / "t.md").read_text()


def test_a_ranking_names_the_seeds_that_it_rests_on(board, tmp_path):
    scores = [
        task.submit(always(0), tmp_path, "mine").score for task in load_tasks(board, range(4))
    ]
    with pytest.warns(
        UserWarning, match="of seeds 0 and 1 alone, .* no rivals' runs of seeds 2 and 3"
    ):
        table = export_results(tmp_path, tmp_path / "t.tex", seeds=range(4)).read_text()
        assert rank_agents(tmp_path, seeds=range(4))["score"]["mine"] == pytest.approx(
            np.mean(scores[:4])
        )
    assert table.startswith("% The mean score over seeds 0 and 1,")


def test_runs_without_a_score_get_no_rank(tmp_path):
    settings = {"scenario": "sepsis", "horizon": 5, "behavior": "uniform", "limit": {"drugs": 0.1}}
    options = {arm: {"agent": outside_agents.Constant, "action": int(arm)} for arm in "07"}
    study = Study(**settings, patients=40, seeds=1, agents=["0", "7"], options=options)
    for ranked in (lambda: benchmark(study, tmp_path), lambda: rank_agents(tmp_path)):
        with pytest.warns(UserWarning, match="no better than the floor at seed 0"):
            table = ranked()
    assert table["rank"].isna().all() and table["within_limit"].tolist() == [1, 0]


def test_each_run_knows_whether_the_log_s_own_policy_beat_it(tmp_path, unreported):
    study = Study(**SMALL, horizon=2, behavior="medium-expert", agents=["dwols", "oracle"])
    alone = benchmark(study, tmp_path / "a").set_index(["agent", "seed"])
    logged = benchmark(study.replace(agents="behavior"), tmp_path / "b").set_index("seed")["score"]
    assert alone["worse_than_log"].tolist() == alone["score"].lt(logged, level="seed").tolist()
    assert rank_agents(tmp_path / "a")["worse_than_log"].to_dict() == {"dwols": 1, "oracle": 0}


GENERATE = """
import sys
from stagewise.cli import main
print("ready", flush=True)
open(0, closefd=False).readline()
main(["generate", "--suite", sys.argv[1], "--out", sys.argv[2], "--seed", sys.argv[3]])
"""


def test_commands_that_write_logs_at_once_lose_no_checksum(board, tmp_path):
    jobs = [warm.start(GENERATE, board, tmp_path, seed) for seed in range(4)]
    assert [job.stdout.readline() for job in jobs] == ["ready\n"] * 4
    for job in jobs:
        print(file=job.stdin, flush=True)
    list(map(warm.output, jobs))
    assert len(json.loads((tmp_path / "manifest.json").read_text())["logs"]) == 8


def test_exported_logs_and_their_manifest_keep_a_task_s_limit(run, tmp_path):
    for form in ("d4rl", "csv"):
        run(f"generate --suite safe --problems sepsis-trial-3 --seeds 1 --format {form} --out .")
    arrays, table = json.loads((tmp_path / "manifest.json").read_text())["logs"]
    assert arrays["limit"] == table["limit"] == {"drugs": 3}
    assert set(np.load(arrays["file"])["cost_limits"]) == {3}
    assert set(pd.read_csv(table["file"])["limit_drugs"]) == {3}


NEW_KEY = """
import sys
from stagewise.evaluation import Study, benchmark, freeze, load_results
import stagewise.core.pages.page as page
page.Section.add_plot = lambda *_: None
study = Study(horizon=1, patients=20, shift=["day", "night"], agents="random", seeds=1)
print(*benchmark(study, "out")["problem"], sep=";")
print(Study.suite(freeze("out", "shifts-1")).cells == study.cells, study._design.plans()[0].name)
"""


def test_a_new_key_of_a_cell_is_one_field(tmp_path):
    """It is crossed, stored, named and frozen, and a cell at its default is the cell of before."""
    package = shutil.copytree(ROOT / "root", tmp_path / "site" / "stagewise")
    for name in ("core", "envs", "offline_data", "agents"):
        (package / name).symlink_to(ROOT / name)
    shutil.copytree(ROOT / "evaluation", package / "evaluation")
    cell, field = package / "evaluation/benchmark/records/cell.py", "    floor_policy: str"
    cell.write_text(cell.read_text().replace(field, f'    shift: str = "day"\n{field}'))
    printed = subprocess.check_output(
        [sys.executable, "-c", NEW_KEY],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(package.parent), "PYTHONDONTWRITEBYTECODE": "1"},
        text=True,
    )
    (before,) = Study(horizon=1, patients=20, agents="random", seeds=1)._design.plans()
    assert printed.splitlines() == ["paper-tables;paper-tables, shift=night", f"True {before.name}"]
