"""What a study runs: agents on a grid of settings, over seeds."""

from typing import Any

from stagewise.core.utilities.docstrings import described_as
from stagewise.core.utilities.files import PathLike
from stagewise.evaluation.benchmark.plan.design import Design
from stagewise.evaluation.benchmark.plan.suites import Suite, settings_of, study_file
from stagewise.evaluation.benchmark.records.briefs import Brief
from stagewise.evaluation.benchmark.records.study import STUDY_KEYS


@described_as(Brief)
class Study:
    """A checked benchmark configuration. Its keywords are the keys of a study's TOML file.

    `Study(scenario="smooth", horizon=[5, 10], agents=["sal", "joint"], seeds=20)` runs every
    combination of the lists. Each combination of a scenario, its settings and its log is a cell.
    A number may be NumPy's or torch's, and a list may be a tuple, range, array or other iterable.

    Args:
        settings: the keys that follow, and any setting of the scenario, such as `horizon`.
        scenario: presets or `Scenario`s, or your own `Dynamics` as a class, an instance or
            `package.module:Class`. By default `paper-tables`.
        patients: the size of the training log. By default 800.
        behavior: the policy that makes the log, as `collect` names it, or your own policy or its
            class. By default `match:0.5`, or for doses `source`.
        feedback: what agents are told of the rewards: `total`, the default, or `stage`.
        logged_propensities: False withholds the propensities from agents and estimators.
        limit: a bound on the expected sum of one measure, such as `{"drugs": 2}`. A list of bounds
            gives a cell for each, and adds each bound to the name of the grid's `problem`.
        floor: the policy that has 0 in `floor_score`: `behavior` for the log's own, or any
            behaviour or reference by its name, such as `least-cost`. By default `random`.
        scored_on: the settings in which the test patients differ from the log's, such as
            `{"group": "children"}`. Each policy is then scored on both kinds.
        dataset: standard datasets, in place of a scenario, size and behaviour. The instance and the
            log are then the same at every seed, tuning seeds too.
        agents: names, labels or `package.module:Class`. In Python they may also be classes,
            instances or `{label: agent}`. By default `sal` and `swl`.
        options: by label, an agent's or estimator's options. Among them, `agent` says which agent a
            label stands for. A grid's own are added to the study's, on its problems alone.
        by_problem: by a problem's name, further `options` on that problem. `tune` sets it.
        control: in a grid, the `ability` that its problem tests, and two entrants, `with` it and
            `without` it. `check_suite` tests that the second does worse.
        controls: whether to run the grids' controls. By default they are run, except on a
            leaderboard, which has them stored.
        rivals: the built-in agents that a leaderboard ranks. By default, all that take its kind of
            action. Those that are made to keep a limit are then left out unless a cell has one.
        variants: by label, the further rivals that a leaderboard ranks, in the form of `options`.
        grid: a list of tables of the keys above. Each is added to those outside it, and the study
            has the cells of them all.
        extends: a suite's name or folder, whose keys the study starts from. A grid then amends the
            suite's problem of the same name, or else is added.
        trust: the modules that such a suite may import, unless you have imported them.
        seeds: how many seeds to run. By default 10.
        first_seed: the first of them. By default 0; seeds from 500 are for tuning.
        trials: how many settings of each agent to run, its default first. The others are drawn from
            its `search_space`. By default 1.
        eval_patients: the number of test patients. By default 10,000.
        curve_patients: the number of test patients for each checkpoint. By default 2,000; 0 scores
            none.
        device: `auto`, the default, `cpu`, `cuda` or `mps`.
        compile: whether test patients are rolled out by compiled kernels.
        estimators: off-policy estimators, which value each agent's policy from a second log.
            `k-ipwe:M` allows M mismatches, and `dr:estimated` ignores logged propensities.
        ladder: whether to rank the estimators on ten policies, with no agents.
        ladder_rungs: how those are made. With `matched`, the default, their noise says nothing of
            their value. With `fixed`, as in `ope-1`, the least noisy is the best.
        frozen_policies: the name of some learned policies that come with the package, to take the
            last places of a matched ladder.
        leaderboard: a suite's name or folder. The agents are then ranked, among its stored runs.
        ranked_by: the criterion of a ranking. By default it is `safe_score` if a cell has a limit,
            `floor_score` if one has a floor, and else `score`; on a ladder, `absolute_error`.
        online_steps: an online agent's budget of steps. By default there is none, but on a
            leaderboard it is 102,400. A run over it fails, so set an agent's `steps` to fit.
        new_patients: how many an agent with both `fit` and `learn` may treat after its fit. By
            default it is as many as the log has.
        problems: keeps the study to the cells with these names, tags or scenarios.
        name: the title of the report, and the command's default folder.
        description: a sentence for the report.
        paper: published figures to show beside ours, as the built-in suites have them.
    """

    def __init__(self, **settings: Any) -> None:
        self._design = Design(settings_of(settings))

    @classmethod
    def _of(cls, design: Design) -> "Study":
        study = cls.__new__(cls)
        study._design = design
        return study

    @classmethod
    def load(cls, path: PathLike) -> "Study":
        """Read a TOML file.

        Args:
            path: the study's file.
        """
        return cls(**study_file(path))

    @classmethod
    def suite(cls, name: PathLike, trust: Any = ()) -> "Study":
        """One of the built-in `suites()`, or one that `freeze` wrote.

        Args:
            name: its name or its folder. Without a version, as in `core`, it means the newest.
            trust: the modules that a suite of your own may import, unless you have imported them.
        """
        return cls._of(Design(Suite.open(name).trusted(trust)))

    def replace(self, **changes: Any) -> "Study":
        """A copy with some keys changed, in every grid.

        Args:
            changes: keys of `Study`, by name.
        """
        return self._of(self._design.replace(**changes))

    @property
    def seeds(self) -> range:
        """The seeds that are run."""
        return self._design.settings.seed_range

    @property
    def cells(self) -> list[dict[str, Any]]:
        """The settings that are compared."""
        return [dict(cell.table) for cell in self._design.cells]

    @property
    def agents(self) -> dict[str, dict[str, Any]]:
        """By label, each agent's name and options."""
        return {label: entry.stated() for label, entry in self._design.entries.items()}

    @property
    def settings(self) -> dict[str, Any]:
        """The keys that hold for the whole study."""
        found = {key: getattr(self._design.settings, key) for key in STUDY_KEYS if key != "grid"}
        return found | {"estimators": list(found["estimators"])}
