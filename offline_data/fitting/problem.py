"""`fit_problem`."""

import warnings
from pathlib import Path
from typing import Annotated, Any, Literal

import torch

from stagewise.core.devices import in_float32, one_thread
from stagewise.core.errors import NotApplicableError, StagewiseError
from stagewise.core.seeding import Noise, derive_seed
from stagewise.core.utilities.files import PathLike
from stagewise.core.utilities.options import Between, Index, Positive, check
from stagewise.envs.twins.dynamics import Twin
from stagewise.envs.twins.parts import Formula, Model
from stagewise.envs.twins.storage import Header
from stagewise.offline_data.dataset import Dataset
from stagewise.offline_data.fitting.courses import (
    FEWEST,
    Decisions,
    fit_course,
    fit_first,
    phases_of,
)
from stagewise.offline_data.fitting.resemblance import Resemblance
from stagewise.offline_data.fitting.worths import Returns

Effects = Literal["auto", "fitted", "planted"]
_Correlation = Annotated[float, Between(0, 0.95, "a number from 0 to 0.95")]
_HELD_OUT = 0.2
_LEAST_SIZE, _PLANTED_SIZE = 0.05, 0.5  # of the effects, as `effect_size` measures it


@in_float32()
def fit_problem(
    data: Dataset,
    *,
    effects: Effects = "auto",
    effect_size: float | None = None,
    hidden_confounding: float = 0.0,
    seed: int = 0,
    page: PathLike | None = None,
) -> Twin:
    """A problem that resembles a log, and whose optimum is known exactly. See docs/twins.md.

    It is fitted to four patients in five, and compared with the others. `info["resemblance"]` has
    the figures, and a warning says where it is clearly unlike the log. Its truth is its own: it
    does not tell what treatment does to the real patients.

    Args:
        data: a log of arms with 50 patients or more. `read_table` makes one of a table.
        effects: `fitted` to the log, or `planted` at random. With `auto` they are fitted, unless
            the log shows next to none.
        effect_size: what random treatment loses over an episode, in standard deviations of the
            return. By default fitted effects keep their size, and planted ones have 0.5.
        hidden_confounding: the correlation of a hidden trait with the log's leaning toward later
            treatments, and with what the covariates leave unexplained of the return.
        seed: picks the held-out patients, and any planted effects.
        page: an HTML file to write the comparison to. Its plots go into a folder beside it.
    """
    check("effects", effects, Effects)
    check("effect_size", effect_size, Positive | None)
    hidden = check("hidden_confounding", hidden_confounding, _Correlation)
    _require_fittable(data)
    order = Noise(derive_seed(check("seed", seed, Index), "twin")).uniform(len(data)).argsort()
    held, fitted = map(data.subset, order.tensor_split([int(_HELD_OUT * len(data))]))
    with one_thread():
        model, info = _fit(fitted, effects, effect_size, hidden, seed)
    names = {"covariate_names": list(data.covariate_names), "labels": list(data.labels)}
    header = Header.read(names | {"info": info})
    resemblance = Resemblance(Twin(header, model), fitted, held, seed)
    if page is not None:
        from stagewise.offline_data.fitting.page import write_comparison  # it is slow to import

        write_comparison(Path(page), resemblance, info)
    if resemblance.faults:
        warnings.warn(f"The twin is unlike the log. {' '.join(resemblance.faults)}", stacklevel=3)
    return Twin(header.replace(info=info | {"resemblance": resemblance.figures}), model)


def _require_fittable(data: Any) -> None:
    if not isinstance(data, Dataset):
        raise StagewiseError(
            f"fit_problem takes a Dataset, not {type(data).__name__}. read_table makes one."
        )
    if data.doses:
        raise NotApplicableError("fit_problem is for a log of arms. Cut its doses into levels.")
    known = data.outcome if data.censored is None else data.outcome[~data.censored]
    if len(known) < (fewest := round(FEWEST / (1 - _HELD_OUT))):
        raise StagewiseError(
            f"A twin needs {fewest} patients whose outcome is known, and this log has "
            f"{len(known)}. With fewer, its models would repeat single patients, and too few "
            "could be held out to check it."
        )
    if known.min() == known.max():
        raise StagewiseError("Every patient has the same outcome, so there is no return to fit.")


def _fit(
    data: Dataset, kind: Effects, size: float | None, hidden: float, seed: int
) -> tuple[Model, dict[str, Any]]:
    """The model, and what was decided on the way."""
    log, phases = Decisions.of(data), phases_of(data.mask.sum(dim=0))
    fits = [fit_course(log, phases[log.stage] == one, data.horizon) for one in phases.unique()]
    courses, surprises = map(list, zip(*fits, strict=True))
    returns, effects = Returns(data, log, phases, courses), list[Formula]()
    if kind != "planted":
        effects = returns.fitted_effects()
    is_planted = kind == "planted" or (kind == "auto" and returns.size(effects) < _LEAST_SIZE)
    if is_planted:
        effects, size = returns.planted_effects(seed), size or _PLANTED_SIZE
    if not (found := returns.size(effects)):
        raise StagewiseError("No patient of this log had a choice of treatments.")
    factor = (size or found) / found
    effects = [
        one._replace(slopes=one.slopes * factor, level=one.level * factor) for one in effects
    ]
    worths, slope = returns.worths(effects, surprises, hidden)
    spread = log.covariates.std(dim=0)
    moments = torch.stack([log.covariates.mean(dim=0), spread.where(spread > 0, 1)])
    info = {
        "patients": len(data),
        "effects": "planted" if is_planted else "fitted",
        "effect size": size or found,
        "hidden confounding": hidden,
        "phases": phases.tolist(),
    }
    trait = torch.tensor([hidden, slope])
    return Model(phases, fit_first(log), courses, worths, moments, trait), info
