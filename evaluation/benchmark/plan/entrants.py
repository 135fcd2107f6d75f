"""A study's agents and estimators, checked and ready to be sent to their runs."""

import functools
from typing import Any, NamedTuple

from stagewise.agents.registry import AGENTS, agent_class, make_agent_with
from stagewise.core.devices import in_float32
from stagewise.core.errors import StagewiseError
from stagewise.core.utilities.naming import resolve
from stagewise.evaluation.benchmark.plan import shipping
from stagewise.evaluation.benchmark.plan.labels import require_own_label
from stagewise.evaluation.benchmark.plan.plain import plain
from stagewise.evaluation.benchmark.plan.sweeps import settings_of
from stagewise.evaluation.benchmark.records.cell import canonical
from stagewise.evaluation.estimators.estimate import BuiltIn
from stagewise.evaluation.estimators.interface import is_built_in, name_of, with_context


class Entrant(NamedTuple):
    """An agent or an estimator with one setting of its options."""

    name: str  # a built-in one, or `module:Class`
    options: dict[str, Any]
    sent: Any = None  # the object itself, if a run's process cannot import it
    online: bool = False
    sweep: str = ""  # the label of the agent that it is a setting of
    log: str = ""  # how a control's log differs from the agents'
    hide: tuple[str, ...] = ()  # the covariates that a control is not shown

    def describe(self) -> dict[str, Any]:
        """For study.json."""
        further = {"sweep": self.sweep, "log": self.log, "hide": list(self.hide)}
        stated = {key: value for key, value in further.items() if value}
        return {"agent": self.name, "options": self.options} | stated

    @property
    def code(self) -> Any:
        """The researcher's own code behind it, as an object or a name; None if it is ours."""
        if self.sent is not None:
            return self.sent
        return None if is_built_in(self.name) else self.name


@in_float32()
def checked_agent(
    label: str, agent: Any, options: dict[str, Any], reserved: bool, ranked: bool
) -> dict[str, Entrant]:
    """By label, each setting of an agent. `reserved` says that the label is a built-in one's."""
    if isinstance(agent, functools.partial) and not agent.args:
        agent, options = agent.func, plain(agent.keywords) | options
    name = agent if isinstance(agent, str) else shipping.name_of(agent_class(agent))
    _require_toml(label, options)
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
        if own.get("device") == "auto":  # only a run may look for a GPU
            own = own | {"device": "cpu"}
        make_agent_with(
            name if sent is None else found, own, seed=0, device="cpu", feedback="total"
        )
    if reserved or label in AGENTS:
        require_own_label(label, name, settings.get(label, {}), sent, ranked)
    online = not hasattr(found, "fit")
    return {
        own: Entrant(name, setting, sent, online, "" if own == label else label)
        for own, setting in settings.items()
    }


@in_float32()
def checked_estimator(label: str, estimator: Any, options: dict[str, Any], ranked: bool) -> Entrant:
    """An estimator in any form that `make_estimator` takes."""
    _require_toml(label, options)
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
    if _is_ours(label) and (name != label or (ranked and options)):
        kept = ", on a leaderboard with its defaults" if ranked else ""
        raise StagewiseError(
            f"The label {label!r} is kept for the built-in estimator{kept}. Give yours another: "
            "estimators={'mine': ...} in Python, or under [options] in a study's file, "
            'mine = { estimator = "..." }.'
        )
    return Entrant(name, options, sent)


def _is_ours(label: str) -> bool:
    try:
        return bool(BuiltIn(name=label))
    except StagewiseError:
        return False


def _require_toml(label: str, options: dict[str, Any]) -> None:
    try:
        canonical(options)
    except TypeError as error:
        raise StagewiseError(f"The options of {label} must be TOML values: {error}.") from error
