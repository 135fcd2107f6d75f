"""A leaderboard's problems by name, for a researcher's own training loop."""

import functools
import warnings
from collections.abc import Iterable
from typing import Any

import gymnasium as gym

from stagewise.core.adapters import as_policy
from stagewise.core.devices import resolve_device
from stagewise.core.errors import MissingExtraError, StagewiseError, unknown
from stagewise.core.seeding import borrowed_global_rng, derive_seed
from stagewise.core.utilities.files import PathLike
from stagewise.core.utilities.options import Index, check, converted
from stagewise.envs.adapters.registration import ENV_ID
from stagewise.evaluation.benchmark import submissions
from stagewise.evaluation.benchmark.plan.plain import listed, plain
from stagewise.evaluation.benchmark.plan.study import Study
from stagewise.evaluation.benchmark.plan.suites import suite_settings, task_suites
from stagewise.evaluation.benchmark.records import cell as cells
from stagewise.evaluation.benchmark.records.briefs import Brief, chosen_problems
from stagewise.evaluation.benchmark.records.cell import Cell
from stagewise.evaluation.benchmark.records.plans import RunPlan
from stagewise.evaluation.benchmark.run.agents import final_score
from stagewise.evaluation.rollouts.outcome import Evaluation
from stagewise.offline_data import Dataset


class Task:
    """One problem of a leaderboard at one seed: its log, its environment and its test patients.

    `load_task` and `load_tasks` give these.

    Attributes:
        name: the suite with its version, and the problem, such as `core-3/confounding`.
        suite, problem: those two parts.
        seed: it fixes the problem instance, the log and the test patients.
        question: what the problem asks of an agent.
        tags: the groups that the problem belongs to.
        feedback: `stage` if the log has each stage's reward, and `total` if it has only their sum.
            A study gives this and the seed to each agent that takes them.
    """

    name: str
    suite: str
    problem: str
    seed: int
    question: str
    tags: tuple[str, ...]
    feedback: str
    _cell: Cell

    @classmethod
    def _of(cls, study: Study, cell: Cell, seed: int) -> "Task":
        task, key = cls(), cells.problem_of(cell)
        brief = study._grids.briefs.get(key, Brief())
        task.suite, task.problem = study.settings["name"], study._problem_names[key]
        task.name, task.seed = f"{task.suite}/{task.problem}", converted("seed", seed, Index)
        task.question, task.tags, task.feedback = brief.question, brief.tags, cell["feedback"]
        task._cell = cell
        return task

    def __repr__(self) -> str:
        return f"Task({self.name!r}, seed={self.seed})"

    @functools.cached_property
    def data(self) -> Dataset:
        """The log, exactly as a study gives it to `fit`. It is drawn when it is first read.

        It has no metadata, and no propensities or stage rewards where the problem withholds them.
        """
        return cells.as_shown(cells.cell_log(self._cell, self.seed), self._cell)

    def make_env(self, num_envs: int | None = None, **options: Any) -> Any:
        """The task's problem instance as a Gymnasium environment, with the task's feedback.

        It is for looking at a policy and for its spaces. A leaderboard's agents learn from `data`
        alone, so do not submit a policy that was trained or chosen in it.

        Args:
            num_envs: the size of a vector environment. By default it is a single one.
            options: further arguments of `DTREnv` or `DTRVectorEnv`, such as `render_mode`.
        """
        arguments = cells.scenario_changes(self._cell) | {
            "scenario": self._cell["scenario"],
            "instance_seed": cells.instance_seed(self._cell, self.seed),
            "feedback": self.feedback,
        }
        if num_envs is None:
            return gym.make(ENV_ID, **arguments | options)
        return gym.make_vec(ENV_ID, num_envs, **arguments | options)

    def evaluate(self, policy: Any, device: str = "auto") -> Evaluation:
        """Score a policy on the leaderboard's own test patients, under the leaderboard's rules.

        Args:
            policy: anything that `as_policy` takes, such as a torch module of flat observations.
            device: `cpu`, `cuda`, `mps`, or `auto` for a GPU if one works.
        """
        with borrowed_global_rng(derive_seed(self.seed, "global")):
            return final_score(self._plan("", device), as_policy(policy))

    def submit(self, policy: Any, folder: PathLike, agent: str, device: str = "auto") -> Evaluation:
        """Score a policy as `evaluate` does, and add that run to a result folder.

        Many processes may submit to one folder at once. The run is marked as trained outside a
        study. A second run of one agent on this task replaces the first, with a warning.

        Args:
            policy: anything that `as_policy` takes.
            folder: the result folder. It is new, or holds the same suite.
            agent: the label under which the run is ranked. It cannot be a built-in agent's.
            device: `cpu`, `cuda`, `mps`, or `auto` for a GPU if one works.
        """
        plan = self._plan(submissions.own_label(check("agent", agent, str)), device)
        scored = self.evaluate(policy, device)
        submissions.add(folder, _suite(self.suite), plan, scored, policy)
        return scored

    def _plan(self, label: str, device: str) -> RunPlan:
        return RunPlan(
            cell=self._cell,
            label=label,
            agent=label,
            options={},
            seed=self.seed,
            eval_patients=_suite(self.suite).settings["eval_patients"],
            device=str(resolve_device(device)),
            estimators={},
            ranked=True,
            problem=self.problem,
        )


def load_task(name: str, seed: int = 0) -> Task:
    """One problem of a leaderboard, to train on in your own loop.

    Args:
        name: the suite and the problem, such as `core-3/confounding`. Without its version, a suite
            means the newest. `stagewise list tasks` shows them all.
        seed: the leaderboard's own seeds start at 0, and those from 500 are for tuning.
    """
    suite, _, problem = check("a task's name", name, str).partition("/")
    if not problem:
        raise StagewiseError(
            f"A task's name is a suite and a problem, such as 'core-3/confounding', not {name!r}. "
            "load_tasks takes a suite's name, and `stagewise list tasks` shows them all."
        )
    study = _suite(suite)
    tasks = {task.problem: task for task in (Task._of(study, cell, seed) for cell in study.cells)}
    if problem in tasks:
        return tasks[problem]
    if problem in study._grids.left_out:
        raise MissingExtraError(study._grids.left_out[problem])
    raise unknown(f"problem of {study.settings['name']}", problem, tasks)


def load_tasks(
    suite: str, seeds: Iterable[int] | None = None, problems: Iterable[str] | None = None
) -> list[Task]:
    """A leaderboard's tasks, seed by seed. No log is drawn until it is read.

    The order is fixed, so a job array can take a task by its number.

    Args:
        suite: a leaderboard of agents, such as `core-3`, or `core` for the newest version.
        seeds: which seeds, such as `[0]` or `range(500, 503)`. By default the leaderboard's own.
        problems: keeps to the problems with these names or tags.
    """
    study = _suite(check("suite", suite, str))
    for scenario, reason in study._grids.left_out.items():
        warnings.warn(f"{scenario} is left out. {reason}", stacklevel=2)
    if isinstance(plain(seeds), int | float):  # as a study's key, it would be a count
        raise StagewiseError(f"seeds must be a list, such as [{seeds}] or range({seeds}).")
    seeds = study.seeds if seeds is None else listed(plain(seeds))
    tasks = [Task._of(study, cell, seed) for seed in seeds for cell in study.cells]
    if problems is None:
        return tasks
    names = list(study._problem_names.values())
    kept = chosen_problems(listed(plain(problems)), names, study._grids.briefs.values())
    return [task for task in tasks if task.problem in kept]


def task_names() -> dict[str, str]:
    """The name of each task of each leaderboard of agents, with the question that it asks."""
    tasks = (
        Task._of(_suite(name), cell, 0) for name in task_suites() for cell in _suite(name).cells
    )
    return {task.name: task.question for task in tasks}


@functools.cache
def _suite(name: str) -> Study:
    """A leaderboard of agents."""
    versioned = suite_settings(name)["name"]
    if versioned not in task_suites():
        raise StagewiseError(
            f"{versioned} is no leaderboard of agents, so it has no tasks. Run it with `stagewise "
            f"benchmark --suite {name}`. These have tasks: {', '.join(task_suites())}."
        )
    return Study.suite(name) if name == versioned else _suite(versioned)
