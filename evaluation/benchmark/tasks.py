"""A leaderboard's problems by name, for a researcher's own training loop."""

import functools
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import gymnasium as gym

from stagewise.core.adapters import as_policy
from stagewise.core.devices import resolve_device
from stagewise.core.errors import MissingExtraError, StagewiseError, unknown
from stagewise.core.seeding import borrowed_global_rng, derive_seed
from stagewise.core.utilities.files import PathLike
from stagewise.core.utilities.options import Index, check, converted
from stagewise.envs import Simulator
from stagewise.envs.adapters.registration import ENV_ID
from stagewise.evaluation.benchmark.plan.design import Design
from stagewise.evaluation.benchmark.plan.entrants import require_toml
from stagewise.evaluation.benchmark.plan.fingerprint import versions
from stagewise.evaluation.benchmark.plan.plain import listed, plain
from stagewise.evaluation.benchmark.plan.problems import (
    as_shown,
    cell_log,
    instance_seed,
    simulator_of,
)
from stagewise.evaluation.benchmark.plan.suites import Suite, built_in_suites
from stagewise.evaluation.benchmark.records.briefs import Brief, chosen_problems
from stagewise.evaluation.benchmark.records.cell import Cell
from stagewise.evaluation.benchmark.records.plans import AgentPlan, Recipe
from stagewise.evaluation.benchmark.records.study import Settings
from stagewise.evaluation.benchmark.run import scoring
from stagewise.evaluation.benchmark.run.agents import beside_the_score
from stagewise.evaluation.benchmark.run.own_log import own_estimates
from stagewise.evaluation.benchmark.store import admission
from stagewise.evaluation.benchmark.store.folder import Folder
from stagewise.evaluation.diagnosis.interface import diagnose
from stagewise.evaluation.diagnosis.result import Diagnosis
from stagewise.evaluation.diagnosis.truth import LogTruth, log_truth
from stagewise.evaluation.rollouts.outcome import Evaluation
from stagewise.offline_data import Dataset

_DESIGNS: dict[Path, tuple[Settings, Design]] = {}  # by folder; building one takes seconds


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
    _design: Design

    @classmethod
    def _of(cls, design: Design, cell: Cell, seed: int) -> "Task":
        task, brief = cls(), design.grids.briefs.get(cell.problem, Brief())
        task.suite, task.problem = design.settings.name, design.problem_names[cell.problem]
        task.name, task.seed = f"{task.suite}/{task.problem}", converted("seed", seed, Index)
        task.question, task.tags, task.feedback = brief.question, tuple(brief.tags), cell.feedback
        task._cell, task._design = cell, design
        return task

    def __repr__(self) -> str:
        return f"Task({self.name!r}, seed={self.seed})"

    @functools.cached_property
    def data(self) -> Dataset:
        """The log, exactly as a study gives it to `fit`. It is drawn when it is first read.

        It has no metadata, and no propensities or stage rewards where the problem withholds them.
        """
        return as_shown(cell_log(self._cell, self.seed), self._cell)

    @property
    def simulator(self) -> Simulator:
        """The problem instance in which policies are scored. No agent may learn from it."""
        return simulator_of(self._cell.scored, self.seed)

    @functools.cached_property
    def truth(self) -> LogTruth:
        """The hidden state, the best action and Q* at each row of `data`, to study a learner by."""
        return log_truth(cell_log(self._cell, self.seed), simulator_of(self._cell, self.seed))

    def make_env(self, num_envs: int | None = None, **options: Any) -> Any:
        """The task's problem instance as a Gymnasium environment, with the task's feedback.

        It is for looking at a policy and for its spaces. A leaderboard's agents learn from `data`
        alone, so do not submit a policy that was trained or chosen in it.

        Args:
            num_envs: the size of a vector environment. By default it is a single one.
            options: further arguments of `DTREnv` or `DTRVectorEnv`, such as `render_mode`.
        """
        arguments = self._cell.settings | {
            "scenario": self._cell.scenario,
            "instance_seed": instance_seed(self._cell, self.seed),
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
            return scoring.scored(self._plan("", device), as_policy(policy), self._cell.scored)

    def diagnose(self, policy: Any, patients: int | None = None, **options: Any) -> Diagnosis:
        """Find where a policy loses on the test patients, and how well `data` covered its choices.

        Args:
            policy: anything that `as_policy` takes.
            patients: how many to roll out. By default as many as the leaderboard does.
            options: further arguments of `diagnose`, such as `name`.
        """
        patients = self._design.settings.eval_patients if patients is None else patients
        known: dict[str, Any] = {"data": self.data, "behavior": self._cell.behavior}
        known["floor"] = self._cell.floor
        seed = derive_seed(self.seed, "evaluate")
        return diagnose(policy, self.simulator, patients, seed, **known | options)

    def submit(
        self,
        policy: Any,
        folder: PathLike,
        agent: str,
        device: str = "auto",
        *,
        trial: int | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> Evaluation:
        """Score a policy as `evaluate` does, and add that run to a result folder.

        Many processes may submit to one folder at once. The run is marked as trained outside a
        study. A second run of one agent and trial on this task replaces the first, with a warning.

        Args:
            policy: anything that `as_policy` takes.
            folder: the result folder. It is new, or holds the same suite.
            agent: the label under which the run is ranked. It cannot be a built-in agent's or
                a stored rival's.
            device: `cpu`, `cuda`, `mps`, or `auto` for a GPU if one works.
            trial: which of the agent's settings this is, from 0 for its default. The folder then
                has all three rankings, in which the rivals get as many trials.
            options: that setting, as JSON values. They become columns of the results.
        """
        self._design.labels.check(check("agent", agent, str))
        results, drawn = Folder(folder), check("options", plain(options or {}), dict[str, Any])
        require_toml(agent, drawn)
        number = 0 if trial is None else converted("trial", trial, Index)
        plan = self._plan(agent, device).replace(trial=number, drawn=drawn)
        admission.of_submission(results, self._design, plan)  # so that a refusal comes at once
        scored = self.evaluate(policy, device)
        fields = scoring.fields_of(scored) | beside_the_score(plan, policy)
        if trial is not None:
            fields |= own_estimates(policy, plan)
        run = plan.ended(
            **fields, status="ok", submitted=True, device=plan.device, versions=versions()
        )
        with results.updating():
            results.write(update := admission.of_submission(results, self._design, plan))
            notes = list(update.header.notes)
            if results.has(run.name):
                place = f"{self.problem}, seed {self.seed}" + f", trial {number}" * bool(number)
                notes.append(f"This replaces an earlier run of {agent} on {place}.")
            results.add(run)
        for note in notes:
            warnings.warn(note, stacklevel=2)
        return scored

    def _plan(self, label: str, device: str) -> AgentPlan:
        return AgentPlan(
            cell=self._cell,
            problem=self.problem,
            label=label,
            entrant=Recipe(name=label),
            seed=self.seed,
            eval_patients=self._design.settings.eval_patients,
            compile=self._design.settings.compile,
            device=str(resolve_device(device)),
            ranked=True,
        )


def load_task(name: PathLike, seed: int = 0, trust: Any = ()) -> Task:
    """One problem of a leaderboard, to train on in your own loop.

    Args:
        name: the suite and the problem, such as `core-3/confounding`. Without its version, a suite
            means the newest. `stagewise list tasks` shows them all. A suite that `freeze` wrote is
            named by its folder.
        seed: the leaderboard's own seeds start at 0, and those from 500 are for tuning.
        trust: the modules that such a suite may import, unless you have imported them.
    """
    text = check("a task's name", name.as_posix() if isinstance(name, Path) else name, str)
    splits = [(text[:place], text[place + 1 :]) for place, mark in enumerate(text) if mark == "/"]
    if not (splits and splits[-1][1]) or Suite.find(text):
        raise StagewiseError(
            f"A task's name is a suite and a problem, such as 'core-3/confounding', not {text!r}. "
            "load_tasks takes a suite's name, and `stagewise list tasks` shows them all."
        )
    suite, problem = next((pair for pair in splits if pair[0] and Suite.find(pair[0])), splits[-1])
    design = leaderboard(suite, trust)
    tasks = {task.problem: task for task in (Task._of(design, cell, seed) for cell in design.cells)}
    if problem in tasks:
        return tasks[problem]
    if problem in design.grids.left_out:
        raise MissingExtraError(design.grids.left_out[problem])
    raise unknown(f"problem of {design.settings.name}", problem, tasks)


def load_tasks(
    suite: PathLike,
    seeds: Iterable[int] | None = None,
    problems: Iterable[str] | None = None,
    trust: Any = (),
) -> list[Task]:
    """A leaderboard's tasks, seed by seed. No log is drawn until it is read.

    The order is fixed, so a job array can take a task by its number.

    Args:
        suite: a leaderboard of agents, such as `core-3`, or `core` for the newest version, or a
            folder that `freeze` wrote.
        seeds: which seeds, such as `[0]` or `range(500, 503)`. By default the leaderboard's own.
        problems: keeps to the problems with these names or tags.
        trust: the modules that a suite of your own may import, unless you have imported them.
    """
    design = leaderboard(suite, trust)
    for scenario, reason in design.grids.left_out.items():
        warnings.warn(f"{scenario} is left out. {reason}", stacklevel=2)
    if isinstance(seeds := plain(seeds), int | float):  # as a study's key, it would be a count
        raise StagewiseError(f"seeds must be a list, such as [{seeds}] or range({seeds}).")
    seeds = design.settings.seed_range if seeds is None else listed(seeds)
    tasks = [Task._of(design, cell, seed) for seed in seeds for cell in design.cells]
    if problems is None:
        return tasks
    names = list(design.problem_names.values())
    kept = chosen_problems(listed(plain(problems)), names, design.grids.briefs.values())
    return [task for task in tasks if task.problem in kept]


def task_names() -> dict[str, str]:
    """The name of each task of each built-in leaderboard of agents, with its question."""
    tasks = (task for name in task_suites() for task in load_tasks(name, [0]))
    return {task.name: task.question for task in tasks}


def task_suites() -> list[str]:
    """The built-in leaderboards of agents."""
    return [suite.name for suite in built_in_suites() if suite.has_tasks]


def leaderboard(name: PathLike, trust: Any = ()) -> Design:
    """One of agents. It is built again only if its file, or one that it names, has changed."""
    suite = Suite.open(name)
    if not suite.has_tasks:
        raise StagewiseError(
            f"{suite.name} is no leaderboard of agents, so it has no tasks. Run it with `stagewise "
            f"benchmark --suite {name}`. These have tasks: {', '.join(task_suites())}."
        )
    settings = suite.trusted(trust)
    before, design = _DESIGNS.get(suite.folder, (None, None))
    design = design.current() if design and before == settings else Design(settings)
    _DESIGNS[suite.folder] = (settings, design)
    return design
