"""The manual's code runs, and its generated pages say what the code says."""

import dataclasses
import inspect
import pydoc
import re
import runpy
import shlex
import tomllib

import problem_pages
import pytest
import reference
import warm
from helpers import ROOT

from stagewise.agents import CQL, SWL
from stagewise.core import as_policy
from stagewise.core.utilities.docstrings import descriptions
from stagewise.envs import Simulator
from stagewise.envs.problems import PROBLEMS
from stagewise.evaluation import Study, load_results
from stagewise.evaluation.benchmark.records.briefs import Brief
from stagewise.evaluation.benchmark.records.cell import GRID_NAMES, KEYS, Cell
from stagewise.evaluation.benchmark.records.study import STUDY_KEYS
from stagewise.offline_data import collect, read_cohort
from stagewise.offline_data.tables.layout import Layout

DOCS = ROOT / "docs"
README = (ROOT / "README.md").read_text("utf-8")


GUIDES = sorted(DOCS.glob("*.md"))
PYTHON = re.compile(r"```python\n(.*?)```", re.DOTALL)


def code_of(page):
    return re.findall(PYTHON, (DOCS / f"{page}.md").read_text("utf-8"))


def commands_in(path):
    """The words after `stagewise` in each command of a page."""
    blocks = re.findall(r"```sh\n(.*?)```", path.read_text("utf-8"), re.DOTALL)
    lines = "".join(blocks).replace("\\\n", "").splitlines()
    return [shlex.split(line)[1:] for line in lines if line.startswith("stagewise ")]


def undescribed(name, thing):
    """What `help` would leave unexplained."""
    docstring = inspect.getdoc(thing)
    if not docstring or docstring.startswith(f"{name}("):  # a dataclass's own
        yield name
    if not isinstance(thing, property):
        said = descriptions(docstring)
        yield from (f"{name}({p.name})" for p in reference.parameters(thing) if p.name not in said)
    for key, member in reference.members(thing).items() if inspect.isclass(thing) else ():
        yield from undescribed(f"{name}.{key}", member)


@pytest.mark.parametrize("package", reference.PACKAGES)
def test_every_public_argument_has_a_description(package):
    assert not [gap for pair in reference.public(package).items() for gap in undescribed(*pair)]


def test_an_option_without_a_description_is_noticed():
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Extended(SWL):
        """SWL with one more option."""

        boldness: float = 1.0

        def explain(self, depth):
            """Say why."""

    Extended.__module__ = SWL.__module__  # only our own methods count
    gaps = list(undescribed("Extended", Extended))
    assert gaps == ["Extended(boldness)", "Extended.explain(depth)"]


def test_every_keyword_setting_and_flag_has_a_description():
    keys = {*STUDY_KEYS, *(GRID_NAMES.get(key, key) for key in KEYS), *Brief.model_fields}
    assert keys - {"horizon"} <= descriptions(Study.__doc__).keys()
    assert {f.name for f in dataclasses.fields(Layout)} <= descriptions(read_cohort.__doc__).keys()
    for problem in PROBLEMS.values():
        assert problem.defaults.keys() <= descriptions(problem.settings.__doc__).keys()
    assert all(flag.help for command in reference.commands().values() for flag in command.params)


def test_help_shows_inherited_options_in_the_nearest_class_s_words():
    shown = pydoc.render_doc(CQL)
    assert "history: `current`, `full`, or `lstm`" in shown and "seed: fixes" in shown
    assert "what a rule sees" not in descriptions(CQL.__doc__)["history"]


@pytest.mark.parametrize("family", PROBLEMS)
def test_every_problem_describes_itself_and_has_a_picture(family):
    headings = re.findall(r"^## (.*)", problem_pages.description(family), re.MULTILINE)
    assert tuple(headings[: len(problem_pages.HEADINGS)]) == problem_pages.HEADINGS
    assert (DOCS / "problems" / f"{family}.png").exists()
    assert f"(problems/{family}.md)" in (DOCS / "problems.md").read_text()


def test_the_generated_pages_are_up_to_date():
    """`make pages` writes them again."""
    pages = reference.pages() | problem_pages.pages()
    assert not [path for path, text in pages.items() if (DOCS / path).read_text("utf-8") != text]
    assert {DOCS / path for path in pages} == set(DOCS.glob("*/*.md"))
    # A docstring names a page as docs/NAME.md, since a Markdown link in it would be escaped.
    assert not [path for path, text in pages.items() if "\\](../" in text]


def test_every_page_is_in_a_group_and_names_the_paper_if_it_speaks_of_it():
    readme = (ROOT / "README.md").read_text("utf-8")
    listed = re.findall(r"\(docs/([\w-]+\.md)\)", readme.partition("## Documentation")[2])
    assert sorted(listed) == sorted(path.name for path in DOCS.glob("*.md"))
    for path in [ROOT / "README.md", *DOCS.rglob("*.md")]:
        text = path.read_text("utf-8")
        assert "arXiv:2310.19300" in text or not re.search(r"\b[Tt]he\spaper\b", text), path


def test_the_readme_s_main_job_scores_both_agents(capsys):
    exec(re.findall(PYTHON, README)[0], {})
    scores = dict(map(str.split, capsys.readouterr().out.splitlines()))
    assert list(scores) == ["SWL", "QLearning"]
    assert all(40 < int(score) < 70 for score in scores.values())


def test_the_readme_s_agent_gives_the_log_s_commonest_treatment():
    scope, data = {}, collect(Simulator("three-arms"), 50, "source")
    exec(re.findall(PYTHON, README)[1], scope)
    given = as_policy(scope["Mine"]().fit(data)).recommend(data)
    assert given.unique().tolist() == [data.actions.flatten().bincount().argmax()]


def test_the_steps_of_one_run_work_as_commands(run):
    *_, printed, _ = (run(" ".join(words)) for words in commands_in(DOCS / "api.md"))
    assert 40 < float(re.search(r"^score +([\d.]+)", printed, re.MULTILINE)[1]) < 100


def test_every_command_in_the_manual_has_its_flags_and_arguments():
    lines = [words for page in [ROOT / "README.md", *GUIDES] for words in commands_in(page)]
    assert len(lines) > 15
    for name, *arguments in lines:
        reference.commands()[name].make_context(name, arguments)


def test_the_tutorial_runs_from_an_environment_to_a_rank_and_a_figure(tmp_path):
    (tmp_path / "tutorial.py").write_text("\n".join(code_of("tutorial")))
    printed = warm.run_script(tmp_path / "tutorial.py", tmp_path)
    linear, tree = map(int, re.findall(r"scores? (\d+)$", printed, re.MULTILINE))
    assert 40 < linear < tree - 15
    shown = re.findall(r"scores? (\d+)$", (DOCS / "tutorial.md").read_text("utf-8"), re.MULTILINE)
    assert list(map(int, shown)) == pytest.approx([linear, tree], abs=1)
    folder = tmp_path / "results" / "tutorial"
    rank = re.search(r"rank (\d+) of", printed)[1]
    assert f"| {rank} | mine |" in (folder / "tables" / "offline-leaderboard.md").read_text()
    assert (load_results(folder).query("agent == 'mine'")["status"] == "ok").all()
    assert (folder / "scores.png").exists() and "Linear Q &" in (folder / "scores.tex").read_text()


def test_the_manual_s_study_files_are_valid():
    texts = re.findall(r"```toml\n(.*?)```", (DOCS / "studies.md").read_text("utf-8"), re.DOTALL)
    own, extending = map(tomllib.loads, texts)
    assert len(Study(**own).cells) == 8
    entry = Study(**extending, problems="bias").agents["mine"]
    assert entry["options"] != entry["by_problem"]["censoring"]


@pytest.mark.parametrize(
    "page",  # those two have tests of their own
    [p.stem for p in GUIDES if code_of(p.stem) and p.stem not in ("tutorial", "diagnosis")],
)
def test_a_page_s_python_runs(page, tmp_path, monkeypatch, undrawn):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(code_of(page)), {"__name__": "page"})


def test_the_guide_s_failure_is_found_and_cured(tmp_path, monkeypatch, undrawn):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(code_of("diagnosis")), scope := {})
    dqn, cql = scope["dqn"], scope["cql"]
    assert {"coverage", "critic"} <= {finding.kind for finding in dqn.findings}
    assert dqn.overestimation > 3 * abs(cql.overestimation)
    assert dqn.shortfall > 3 * cql.shortfall


def test_every_generated_table_has_one_place_in_the_manual_and_is_its_folder_s(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    manual = runpy.run_path(str(ROOT / "benchmarks" / "manual.py"))
    text = "".join(page.read_text("utf-8") for page in [ROOT / "README.md", *DOCS.glob("*.md")])
    marked = [found["name"] for found in manual["BLOCK"].finditer(text)]
    assert sorted(marked) == sorted([*manual["TABLES"], *manual["OTHERS"]])
    assert "-->\n<!-- end" not in text

    runs = load_results(ROOT / "tests" / "fixtures" / "v2" / "study")
    scope = manual["filled"].__globals__
    scope["finished"] = lambda name, seeds: (runs.assign(cell=runs["cell"].map(Cell.read)), [])
    scope["TABLES"]["tiny"] = manual["Table"]("", 1, "scenario", "joint oracle", "score")
    page = manual["filled"]("a\n<!-- tiny -->\nstale\n<!-- end -->\nb", ["tiny"])
    assert "stale" not in page and page.startswith("a\n") and page.endswith("\nb")
    assert re.search(r"\| `joint` .*\| 19.6 \|", page) and "| `oracle` | 100.0 | 100.0 |" in page
