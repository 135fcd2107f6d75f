"""Tables and figures for a paper."""

import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from folders import invented_runs, stored_folder
from helpers import ROOT
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text
from scipy import stats

from stagewise.cli import main
from stagewise.core import StagewiseError
from stagewise.core.pages import latex
from stagewise.core.pages.page import plot_style, short
from stagewise.evaluation import export_results, load_results
from stagewise.evaluation.benchmark.plan.criteria import SCORE
from stagewise.evaluation.benchmark.rank.ranking import rank
from stagewise.evaluation.benchmark.rank.standings import Standings
from stagewise.evaluation.benchmark.report import exports
from stagewise.evaluation.benchmark.report.figures import figure_of
from stagewise.evaluation.benchmark.report.heat_map import heat_map
from stagewise.evaluation.benchmark.report.layout import Layout
from stagewise.evaluation.benchmark.report.sheets import Sheet, chosen_sheet

AWKWARD = ["*α_1 & 50% #{x}~^\\", "[a]--b <$|>", "=my_package.my_module:MyAgent[alpha=0.1]"]  # noqa: RUF001


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return stored_folder("core-2", tmp_path_factory.mktemp("core"))


@pytest.fixture(scope="module")
def standings(folder):
    return Standings(folder)


@pytest.fixture(scope="module")
def sheet(standings):
    return chosen_sheet(standings, None, None, None)


def test_a_table_has_each_mean_its_error_and_the_aggregate_of_the_chosen_problems(folder, tmp_path):
    agents, problems = (
        {"sal": "SAL", "cql": "CQL"},
        {"hidden-state": "Hidden", "expert-log": "Expert"},
    )
    runs = load_results(folder).query("agent in @agents and problem in @problems")
    runs = runs.replace({"agent": agents, "problem": problems})
    by_cell = runs.groupby(["agent", "problem"])["score"]
    by_seed = (
        runs["score"]
        .clip(lower=-100)
        .groupby([runs["agent"], runs["seed"]])
        .mean()
        .groupby("agent")
    )
    assert (runs["score"] < 0).any()
    out = export_results(folder, tmp_path / "t.csv", agents=agents, problems=problems)
    table = pd.read_csv(out, index_col="agent")
    assert list(table.index) == ["SAL", "CQL"] and list(table)[::2] == [
        "Hidden",
        "Expert",
        "aggregate",
    ]
    for (agent, problem), scores in by_cell:
        assert table.loc[agent, [problem, f"{problem}_se"]].tolist() == pytest.approx(
            [scores.mean(), stats.sem(scores)]
        )
    assert table["aggregate"].to_dict() == pytest.approx(by_seed.mean().to_dict())
    assert table["aggregate_se"].to_dict() == pytest.approx(by_seed.sem().to_dict())
    export_results(folder, out, agents=agents, problems=problems, transpose=True, error="ci")
    turned, scores = pd.read_csv(out, index_col="problem"), by_cell.get_group(("CQL", "Expert"))
    assert turned["SAL"].to_dict() == table.loc["SAL"][::2].to_dict()
    high = stats.ttest_1samp(scores, 0).confidence_interval().high
    assert turned.loc["Expert", "CQL_ci"] == pytest.approx(high - scores.mean())


def test_the_best_of_the_chosen_agents_is_bold_and_a_reference_never_is():
    scores = {"a": [[1, 3], [5.01, 5.01]], "b": [[0, 2], [5, 5]], "c": [[9, "failed"], [4, 4]]}
    ranking = rank(invented_runs(scores | {"oracle": [[100] * 2] * 2}, "pq"), SCORE, {})
    chosen = Sheet.of(ranking, entrants={name: name for name in ("oracle", "a", "b", "c")})
    assert exports.table_of(chosen, Layout(error="sd")).markdown().splitlines()[2:] == [
        "| oracle | 100.0 ± 0.0 | 100.0 ± 0.0 | 100.0 ± 0.0 |",
        "| a | **2.0 ± 1.4** | **5.0 ± 0.0** | 3.5 ± 0.7 |",
        "| b | 1.0 ± 1.4 | **5.0 ± 0.0** | 3.0 ± 0.7 |",
        "| c | fail | 4.0 ± 0.0 | **4.2 ± 3.2** |",
    ]


def test_a_wide_latex_table_goes_on_in_blocks_and_loses_no_figure(sheet):
    table = exports.table_of(sheet, Layout())
    text = latex.tabular(table, 5.5)
    assert text.count(r"\toprule") == 2 and latex.tabular(table, 12).count(r"\toprule") == 1
    row = " ".join(line for line in text.splitlines() if line.startswith("cql &"))
    wanted = " ".join(table.rows[sheet.entrants.index("cql")])
    assert re.findall(r"\d+\.\d", row) == re.findall(r"\d+\.\d", wanted)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_pdflatex_sets_the_tables_within_the_width_and_any_name_as_text(standings, sheet, tmp_path):
    awkward = chosen_sheet(
        standings, dict(zip(("cql", "iql", "bc"), AWKWARD, strict=True)), None, None
    )
    cases = [
        (sheet, Layout()),
        (sheet, Layout(transpose=True)),
        (sheet, Layout(width=3.25, digits=0)),
    ]
    cases += [(awkward, Layout()), (awkward, Layout(transpose=True))]
    for number, (own, layout) in enumerate(cases):
        exports.write_sheet(own, tmp_path / f"{number}.tex", layout)
    boxes = "".join(
        rf"\sbox0{{\input{{{n}}}\unskip}}\typeout{{SIZE \the\wd0 \the\dimexpr\ht0+\dp0}}\box0"
        for n in range(5)
    )
    (tmp_path / "a.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{boxes}\end{{document}}"
    )
    log = subprocess.check_output(["pdflatex", "-interaction=nonstopmode", "a.tex"], cwd=tmp_path)
    sizes = (
        np.array(re.findall(r"SIZE ([\d.]+)pt([\d.]+)pt", log.decode(errors="replace")), float)
        / 72.27
    )
    assert len(sizes) == 5 and sizes[0, 1] < 8.5
    assert all(width <= layout.width for (width, _), (_, layout) in zip(sizes, cases, strict=True))


@pytest.mark.parametrize(("transpose", "width"), [(False, 5.5), (True, 5.5), (False, 3.25)])
def test_a_figure_has_its_width_and_all_its_text_inside_it_at_7_points_or_more(
    sheet, transpose, width
):
    figure = heat_map(sheet, transpose, width)
    renderer = FigureCanvasAgg(figure).get_renderer()
    texts = [text for text in figure.axes[0].texts if isinstance(text, Text)]
    assert figure.get_figwidth() == width and min(text.get_fontsize() for text in texts) >= 7
    boxes = np.array([text.get_window_extent(renderer).extents for text in texts])
    assert (boxes[:, :2] >= 0).all() and (boxes[:, 2:] <= figure.bbox.size).all()
    said = " ".join(text.get_text() for text in texts)
    assert "below 0" in said and "no result" in said
    for words in ("in bold", "raised to -100", "means not applicable", "Reference policies"):
        assert words in exports.caption(sheet, "heatmap") and words not in said


def test_the_command_writes_each_format_and_takes_names_with_commas(tmp_path, capsys):
    folder = str(stored_folder("core-1", tmp_path / "core"))
    chosen = ["--agents", "cql=Ours <i>, iql", "--problems", "paper-tables, T=5, n=100=Few,cd4"]
    outs = [f"--out={tmp_path}/a.{suffix}" for suffix in ("tex", "pdf", "svg", "png")]
    for more in (outs, ["--transpose", "--digits=0"]):
        with pytest.raises(SystemExit, match="^0$"):
            main(["report", folder, *chosen, *more])
    assert b"/MediaBox [ 0 0 396 " in (tmp_path / "a.pdf").read_bytes()
    assert r"Ours \textless{}i\textgreater{} &" in (tmp_path / "a.tex").read_text()
    head, _, few, *_ = capsys.readouterr().out.splitlines()[4:]
    assert head == r"| problem | Ours \<i\> | iql |" and re.match(
        r"\| Few \| 22 ± \d \| \*\*23 ± ", few
    )
    assert not (tmp_path / "core" / "report.html").exists()


def test_what_cannot_fit_on_a_page_draws_a_warning(sheet, tmp_path):
    with pytest.warns(UserWarning, match="more than a page has"):
        exports.export(sheet, tmp_path / "a.tex", Layout(transpose=True))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"agents": ["cqll"]}, "Did you mean 'cql'"),
        ({"agents": ["cql", "ppo"]}, "not both on the same track"),
        ({"agents": {"cql": "A", "iql": "A"}}, "Two agents would be called 'A'"),
        ({"agents": []}, "empty"),
        ({"agents": ["filter"]}, "not ranked"),
        ({"problems": ["bais"]}, "Did you mean 'bias'"),
        ({"problems": {"bias": "Bias"}}, "is a tag"),
        ({"track": "stage"}, "Unknown track"),
    ],
)
def test_a_wrong_choice_is_named(standings, arguments, message):
    with pytest.raises(StagewiseError, match=message):
        chosen_sheet(standings, **dict.fromkeys(("agents", "problems", "track")) | arguments)


def test_a_wrong_layout_or_suffix_is_named_and_writes_nothing(folder, sheet, tmp_path):
    with pytest.raises(StagewiseError, match="Unknown error 'std'"):
        export_results(folder, tmp_path / "a.tex", error="std")
    with pytest.raises(StagewiseError, match="End its name in"):
        exports.export(sheet, tmp_path / "a.docx", Layout())
    assert not list(tmp_path.iterdir())


def drawn_texts(sheet, layout):
    with plot_style(for_paper=True, math=layout.math):
        figure = figure_of(sheet, layout)
        FigureCanvasAgg(figure).draw()
    return figure, [text for text in figure.findobj(Text) if text.get_text()]


def test_a_figure_of_intervals_has_each_mean_and_student_s_interval(standings, folder):
    sheet = chosen_sheet(standings, ["cql", "tabular"], ["censoring"], None)
    figure, texts = drawn_texts(sheet, Layout(figure="intervals", width=3.25))
    scores = load_results(folder).query("agent == 'cql' and problem == 'censoring'")["score"]
    interval, dot = figure.axes[0].lines
    assert interval.get_xdata() == pytest.approx(stats.ttest_1samp(scores, 0).confidence_interval())
    assert dot.get_xdata() == pytest.approx([scores.mean()])
    assert figure.get_figwidth() == 3.25 and min(text.get_fontsize() for text in texts) >= 7
    assert "n/a" in {text.get_text() for text in texts}


def test_a_figure_of_curves_has_the_checkpoints_under_the_new_names(sheet):
    swept = Standings(ROOT / "tests" / "fixtures" / "v5" / "sweep")
    chosen = chosen_sheet(swept, {"sal[ridge=10]": "Ours"}, None, None)
    (line,) = drawn_texts(chosen, Layout(figure="curves"))[0].axes[0].lines
    assert line.get_label() == "Ours"
    assert line.get_ydata().tolist() == [point["score"] for point in swept.runs["curve"][1]]
    with pytest.raises(StagewiseError, match="stored runs keep none"):
        figure_of(sheet, Layout(figure="curves"))


def test_a_name_holds_mathematics_only_when_that_is_asked_for(standings, tmp_path):
    def written(name, suffix, math):
        sheet = chosen_sheet(standings, {"cql": name}, ["censoring"], None)
        exports.export(sheet, path := tmp_path / f"t.{suffix}", Layout(math=math))
        return path.read_text()

    name = r"Q_1 ($\alpha_{\max} = 1$)"
    for suffix in ("tex", "md"):
        assert r"Q\_1 ($\alpha_{\max} = 1$)" in written(name, suffix, math=True)
        assert r"(\$" in written(name, suffix, math=False)
    assert "Oblique" in written(name, "svg", math=True)  # the face of a variable
    assert "Oblique" not in written(name, "svg", math=False)
    for wrong, suffix, said in [(r"$\nosuch$", "svg", "cannot show"), ("$1", "tex", "closes")]:
        with pytest.raises(StagewiseError, match=said):
            written(wrong, suffix, math=True)


def test_a_shortened_label_keeps_its_agent_and_its_values():
    assert short("cql[alpha=0.03, learning_rate=0.003]") == "cql[alpha=0.03, lr=0.003]"
