import os
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
import zipfile

import pytest
import warm
from helpers import ROOT

PACKAGES = ("core", "envs", "offline_data", "agents", "evaluation")


def python(*arguments, **options):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], capture_output=True, text=True, **options
    )
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


@pytest.mark.parametrize(
    ("name", "printed"),
    [
        ("my_agent", "keeps the contract"),
        ("my_simulator", r"Discrete\(3\); Q-learning scores [6-9]\d"),
        ("with_d3rlpy", r"scores [6-9]\d"),
        ("with_sb3", r"8192 steps, PPO scores [6-9]\d"),
        ("continuous_agent", r"TD3\+BC scores [7-9]\d"),
        ("safe_agent", r"cost [01]\.\d+ .* within the limit: True"),
        ("export_dataset", "propensity"),
        ("smart_trial", "synthetic trial"),
        ("hospital", "synthetic records"),
    ],
)
def test_the_examples_run(name, printed, tmp_path):
    assert re.search(printed, warm.run_script(ROOT / "examples" / f"{name}.py", tmp_path))


@pytest.fixture
def make(tmp_path):
    """Runs make in a bare clone whose path has a space."""
    (clone := tmp_path / "My Projects").mkdir()
    for name in ("Makefile", "pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / name, clone)

    def run(*arguments):
        environment = {name: os.environ[name] for name in ("PATH", "HOME") if name in os.environ}
        return subprocess.run(
            ["make", *arguments], cwd=clone, env=environment, capture_output=True, text=True
        )

    return run, clone


@pytest.mark.parametrize("target", ["install", "test", "test-oldest"])
def test_make_names_the_python_that_it_needs_before_it_makes_anything(make, target, tmp_path):
    run, clone = make
    (tmp_path / "old.py").write_text("import sys; sys.version_info = (3, 10); exec(sys.argv[2])")
    done = run(target, f"PYTHON={shlex.join([sys.executable, str(tmp_path / 'old.py')])}")
    assert done.returncode and "needs Python 3.11" in done.stdout
    assert len(list(clone.iterdir())) == 3


@pytest.mark.parametrize("target", ["test-newest", "test-kernels"])
def test_make_works_in_a_path_with_a_space(make, target):
    run, clone = make
    (clone / ".venv" / "bin").mkdir(parents=True)
    for tool in ("pip", "pytest", "python"):
        (path := clone / ".venv" / "bin" / tool).write_text(
            '#!/bin/sh\necho "<$PYTHONPATH> <$PATH>"'
        )
        path.chmod(0o755)
    done = run("-o", ".venv/.installed", target)
    assert done.returncode == 0 and f"<{clone}/.venv/" in done.stdout, done.stderr


def test_the_import_check_notices_a_wrong_direction(tmp_path):
    (tmp_path / "agents").mkdir()
    (tmp_path / "agents" / "peek.py").write_text(
        "from stagewise import envs\nimport stagewise.core\n"
    )
    done = subprocess.run(
        [sys.executable, ROOT / ".ci" / "check_imports.py", tmp_path],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1 and done.stderr.count("must not import") == 1


@pytest.mark.parametrize(
    ("file", "imported"),
    [
        ("benchmark/records/a.py", "benchmark.plan.design"),
        ("benchmark/rank/a.py", "benchmark.runner"),
        ("analysis/a.py", "benchmark.report"),
    ],
)
def test_the_import_check_notices_a_room_that_imports_a_later_one(file, imported, tmp_path):
    (path := tmp_path / "evaluation" / file).parent.mkdir(parents=True)
    path.write_text(
        f"import stagewise.evaluation.rollouts\nfrom stagewise.evaluation.{imported} import x\n"
    )
    command = [sys.executable, ROOT / ".ci" / "check_imports.py", tmp_path]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 1 and done.stderr.count("its room must not import") == 1


def test_the_import_check_notices_a_circle_behind_a_late_import(tmp_path):
    (tmp_path / "core").mkdir()
    (tmp_path / "core" / "a.py").write_text("from stagewise.core import b\n")
    (tmp_path / "core" / "b.py").write_text("def f():\n    from stagewise.core.a import g\n")
    command = [sys.executable, ROOT / ".ci" / "check_imports.py", tmp_path]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 1 and "circle" in done.stderr and "stagewise.core.b" in done.stderr


def test_the_wheel_is_whole_and_runs_beside_a_researcher_s_own_folders_without_extras(tmp_path):
    source, site, project = tmp_path / "source", tmp_path / "site", tmp_path / "project"
    shutil.copytree(
        ROOT,
        source,
        ignore=shutil.ignore_patterns(".*", "__pycache__", "results", "build", "*.egg-info"),
    )
    python("-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, source)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(site)
        packed = {name for name in wheel.namelist() if ".dist-info" not in name}
    files = (
        path
        for package in (*PACKAGES, "cli")
        for path in (source / package).rglob("*")
        if path.is_file()
    )
    expected = {f"stagewise/{path.relative_to(source).as_posix()}" for path in files}
    assert packed == expected | {f"stagewise/{path.name}" for path in (source / "root").iterdir()}

    # The dependencies, without the editable install and without the rl extra.
    for entry in os.scandir(sysconfig.get_path("purelib")):
        if not entry.name.lower().startswith(
            ("stagewise", "__editable__", "d3rlpy", "stable_baselines3")
        ):
            (site / entry.name).symlink_to(entry.path)
    python("-m", "venv", "--without-pip", tmp_path / "venv")
    for folder in ("envs", "agents"):
        (project / folder).mkdir(parents=True)
        (project / folder / "__init__.py").write_text("")
    shutil.copy(ROOT / "examples" / "my_agent.py", project / "agents" / "mine.py")

    def benchmark(agents):
        flags = f"benchmark --suite core --problems few-patients --seeds 1 --agents {agents}"
        return subprocess.run(
            [tmp_path / "venv" / "bin" / "python", "-m", "stagewise", *flags.split()],
            cwd=project,
            env=os.environ | {"PYTHONPATH": str(site), "PYTHONDONTWRITEBYTECODE": ""},
            capture_output=True,
            text=True,
        )

    ranked = benchmark("sal,agents.mine:MeanContrast")
    assert ranked.returncode == 0 and re.search(r"\d+ +cql .*stored", ranked.stdout), ranked.stderr
    assert (project / "results" / "core-3-few-patients" / "report.html").exists()
    refused = benchmark("cql")
    assert refused.returncode == 2 and 'pip install ".[rl]"' in refused.stderr


def test_no_other_file_uses_a_private_name_of_the_simulator():
    own = ROOT / "envs" / "simulator.py"
    names = set(re.findall(r"(?:self\.|def )(_[a-z]\w*)", own.read_text("utf-8")))
    use = re.compile(rf"(?<!self)\.({'|'.join(names)})\b|[sS]imulator\w*\._[a-z]")
    files = (path for package in (*PACKAGES, "cli") for path in (ROOT / package).rglob("*.py"))
    assert [path for path in files if path != own and use.search(path.read_text("utf-8"))] == []
