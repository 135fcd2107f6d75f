"""A study's agents and estimators, checked and ready to be sent to their runs."""

import dataclasses
import functools
from typing import Any, NamedTuple

from stagewise.agents.registry import agent_class, make_agent_with
from stagewise.agents.search import SET_BY_RUN, draw_trials, space_of
from stagewise.core.devices import in_float32
from stagewise.core.errors import StagewiseError
from stagewise.core.utilities.naming import resolve
from stagewise.evaluation.benchmark.plan import shipping
from stagewise.evaluation.benchmark.plan.plain import plain
from stagewise.evaluation.benchmark.plan.sweeps import settings_of
from stagewise.evaluation.benchmark.records.cell import canonical
from stagewise.evaluation.benchmark.records.header import Entry
from stagewise.evaluation.benchmark.records.plans import Recipe
from stagewise.evaluation.estimators.interface import is_built_in, name_of, with_context


class Entrant(NamedTuple):
    """An agent or an estimator with one setting of its options."""

    name: str  # a built-in one, or `module:Class`
    options: dict[str, Any]
    sent: Any = None  # the object itself, if a run's process cannot import it
    online: bool = False
    fine_tunes: bool = False  # whether it learns from a log, and then online
    reference: bool = False
    sweep: str = ""  # the label of the agent that it is a setting of
    log: str = ""  # how a control's log differs from the agents'
    hide: tuple[str, ...] = ()  # the covariates that a control is not shown

    def entry(self) -> Entry:
        """For study.json."""
        further = {"log": self.log, "hide": list(self.hide), "sweep": self.sweep}
        stated = {key: value for key, value in further.items() if value}
        sent = {} if self.sent is None else {"sent": True}
        return Entry.read({"agent": self.name, "options": self.options} | stated | sent)

    @property
    def has_own_search(self) -> bool:
        """Whether it needs no trials: it is swept, cross-validated, or learns nothing."""
        return bool(self.reference or self.sweep or "tune" in self.options)

    def trials(self, label: str, budget: int, doses: bool) -> list[dict[str, Any]]:
        """What each of its trials adds to its options."""
        if budget == 1 or self.has_own_search:
            return [{}]
        agent = agent_class(self.name if self.sent is None else self.sent)
        if not isinstance(agent, type) and space_of(agent, doses):
            raise StagewiseError(
                f"{label} is an instance, so its trials cannot be given other options. Give its "
                "class, or functools.partial of that."
            )
        found = draw_trials(agent, budget, doses=doses, fixed=self.options)
        for drawn in found[1:]:
            _try_making(agent, self.options | drawn)
        return found

    def recipe(self, label: str) -> Recipe:
        """For a run's process."""
        payload = "" if self.sent is None else shipping.pack(label, self.sent)
        return Recipe(name=self.name, options=self.options, payload=payload)

    @property
    def changes(self) -> dict[str, Any]:
        """Its options, or an instance's fields that are neither at their defaults nor a run's."""
        if not dataclasses.is_dataclass(self.sent) or isinstance(self.sent, type):
            return self.options
        fields = [f for f in dataclasses.fields(self.sent) if f.name not in SET_BY_RUN]
        values = {field: getattr(self.sent, field.name) for field in fields}
        return {
            field.name: value for field, value in values.items() if str(value) != str(field.default)
        }

    @property
    def code(self) -> Any:
        """The researcher's own code behind it, as an object or a name; None if it is ours."""
        if self.sent is not None:
            return self.sent
        return None if is_built_in(self.name) else self.name


@in_float32()
def checked_agent(label: str, agent: Any, options: dict[str, Any]) -> dict[str, Entrant]:
    """By label, each setting of an agent."""
    if isinstance(agent, functools.partial) and not agent.args:
        agent, options = agent.func, plain(agent.keywords) | options
    name = agent if isinstance(agent, str) else shipping.name_of(agent_class(agent))
    require_toml(label, options)
    if (sent := shipping.in_this_process("agent", agent)) is not None:
        shipping.pack(label, sent)
    found = agent_class(name if sent is None else sent)
    if isinstance(found, type):
        settings = settings_of(label, found, options)
    elif options:
        raise StagewiseError(f"{label} is an instance already, so it takes no options.")
    else:
        settings = {label: shipping.stated_options(found)}
    for own in settings.values() if isinstance(found, type) else ():
        for key in own.keys() & {"feedback", "seed"}:
            raise StagewiseError(f"The study sets each run's {key}: it is no option of {label}.")
        if "tune" in own and hasattr(found, "learn"):
            raise StagewiseError(f"tune is for offline agents, and {label} has learn. Sweep it.")
        _try_making(name if sent is None else found, own)
    fits, learns = hasattr(found, "fit"), hasattr(found, "learn")
    entrant = Entrant(name, {}, sent, online=not fits, fine_tunes=fits and learns)
    return {
        own: entrant._replace(options=setting, sweep="" if own == label else label)
        for own, setting in settings.items()
    }


@in_float32()
def _try_making(agent: Any, options: dict[str, Any]) -> None:
    if options.get("device") == "auto":  # only a run may look for a GPU
        options = options | {"device": "cpu"}
    make_agent_with(agent, options, seed=0, device="cpu", feedback="total")


@in_float32()
def checked_estimator(label: str, estimator: Any, options: dict[str, Any]) -> Entrant:
    """An estimator in any form that `make_estimator` takes."""
    require_toml(label, options)
    if "seed" in options:
        raise StagewiseError(f"The study sets each run's seed: it is no option of {label}.")
    with_context(estimator, options, seed=0)
    name, sent = estimator, None
    if not isinstance(estimator, str):
        module = getattr(estimator, "__module__", "__main__")
        name, sent = f"{module}:{name_of(estimator)}", estimator
        if shipping.is_importable(estimator):
            name, sent = f"{module}:{estimator.__qualname__}", None
    elif estimator.startswith("__main__:"):
        sent = resolve("estimator", estimator)
    if sent is not None:
        shipping.pack(label, sent)
    return Entrant(name, options, sent)


def require_toml(label: str, options: dict[str, Any]) -> None:
    """Refuse options that a result folder could not hold."""
    try:
        canonical(options)
    except TypeError as error:
        raise StagewiseError(f"The options of {label} must be TOML values: {error}.") from error
