"""The UVA/Padova model of type 1 diabetes, for a batch of patients, in steps of three minutes.

Source: Dalla Man, Rizza and Cobelli (2007), "Meal Simulation Model of the Glucose-Insulin System",
in the form that simglucose 0.2.11 has. Time is in minutes.

An explicit method would be unstable at steps of this length. So insulin, whose equations are
linear, moves by a matrix exponential, food drains exactly from one compartment to the next, and
glucose takes a step of the linearly implicit midpoint rule.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor

STEP = 3  # minutes
_EATING = 5  # grams a minute, at most
_ABSORBED = 0.9  # the share of the gut's glucose that reaches the blood
_BRAIN = 1.0  # the use of glucose that needs no insulin, in mg/kg a minute
_RENAL_FROM, _RENAL_RATE = 339, 0.0005  # above this many mg/kg, the kidneys excrete glucose
_PICOMOLES = 6000  # in a unit of insulin
# The columns of `Body.insulin`: plasma, liver, the action on uptake, the two delays of the action
# on production, and the two depots under the skin.
_I, _L, _X, _D1, _D2, _C1, _C2 = range(7)


class Constants(NamedTuple):
    """`[n]` each: what sets one patient apart, under simglucose's names."""

    BW: Tensor  # body weight
    EGPb: Tensor  # glucose production at rest
    Gb: Tensor  # glucose at rest, in mg/dL
    Ib: Tensor  # insulin at rest
    kabs: Tensor
    kmax: Tensor
    kmin: Tensor
    b: Tensor
    d: Tensor
    Vg: Tensor
    Vi: Tensor
    Vmx: Tensor
    Km0: Tensor
    k2: Tensor
    k1: Tensor
    p2u: Tensor
    m1: Tensor
    m2: Tensor
    ki: Tensor
    kp2: Tensor
    kp3: Tensor
    kd: Tensor
    ksc: Tensor
    ka1: Tensor
    ka2: Tensor


class Body(NamedTuple):
    """The state of n patients. Each part is `[n]`, but for `insulin`."""

    plate: Tensor  # grams that wait to be eaten
    meal: Tensor  # mg: the stomach's contents when eating began, and all that was eaten since
    solid: Tensor  # mg in the stomach
    liquid: Tensor
    gut: Tensor
    plasma: Tensor  # glucose in mg/kg
    tissue: Tensor
    skin: Tensor
    insulin: Tensor  # [n, 7] the differences from the steady state under basal insulin


class Physiology(NamedTuple):
    """The constants of n patients, and what follows from them."""

    constants: Constants
    basal: Tensor  # the units of insulin a minute that hold glucose steady
    plasma: Tensor  # glucose in that steady state
    tissue: Tensor
    uptake: Tensor  # the tissues' capacity for glucose in it
    carried: Tensor  # [n, 7, 7] what a step makes of `Body.insulin`
    infused: Tensor  # [n, 7] what it adds for each unit a minute above the basal rate

    @classmethod
    def of(cls, c: Constants) -> Self:
        """Of patients with these constants."""
        plasma = c.Gb * c.Vg
        tissue = (_BRAIN - c.EGPb + c.k1 * plasma) / c.k2
        cleared = c.m2 * c.Ib * c.Vi  # by the liver and the periphery together
        flow = torch.linalg.matrix_exp(STEP * _insulin_rates(c))
        return cls(
            constants=c,
            basal=cleared * c.BW / _PICOMOLES,
            plasma=plasma,
            tissue=tissue,
            uptake=(c.EGPb - _BRAIN) * (c.Km0 + tissue) / tissue,
            carried=flow[:, :-1, :-1].contiguous(),
            infused=flow[:, :-1, -1].contiguous(),
        )

    def at_rest(self) -> Body:
        """The steady state: fasting, under basal insulin."""
        food = [torch.zeros_like(self.plasma) for _ in range(5)]
        glucose = [self.plasma.clone(), self.tissue.clone(), self.plasma.clone()]
        return Body._make([*food, *glucose, torch.zeros_like(self.infused)])

    def glucose(self, body: Body) -> Tensor:
        """`[n]` under the skin, in mg/dL."""
        return body.skin / self.constants.Vg

    def step(self, body: Body, served: Tensor, insulin: Tensor) -> Body:
        """Three minutes on. `served` grams arrive now, and `insulin` is in units a minute."""
        levels = (self.carried @ body.insulin[:, :, None])[:, :, 0]
        levels = levels + self.infused * (insulin - self.basal)[:, None]
        body, absorbed = self._digest(body, served)
        body = self._metabolise(body, absorbed, (body.insulin + levels) / 2)
        return body._replace(insulin=levels)

    def _digest(self, body: Body, served: Tensor) -> tuple[Body, Tensor]:
        """The body after a step's digestion, and the mg that left the gut."""
        c, stomach = self.constants, body.solid + body.liquid
        begins = (body.plate == 0) & (served > 0)
        plate = body.plate + served
        grams = plate.clamp(max=_EATING * STEP)
        eaten = 1000 * grams
        meal = stomach.where(begins, body.meal) + eaten
        solid, ground = _drain(body.solid, eaten, c.kmax)
        # The emptying rate is that of the middle of the step, which the rate at its start predicts.
        emptied = STEP * self._emptying(stomach, meal - eaten) * body.liquid
        rate = self._emptying(stomach + (eaten - emptied) / 2, meal - eaten / 3)
        liquid, emptied = _drain(body.liquid, ground, rate)
        gut, absorbed = _drain(body.gut, emptied, c.kabs)
        food = {"plate": plate - grams, "meal": meal, "solid": solid, "liquid": liquid, "gut": gut}
        return body._replace(**food), absorbed

    def _emptying(self, stomach: Tensor, meal: Tensor) -> Tensor:
        """The stomach empties quickly when it is nearly full or nearly empty, and else slowly."""
        c, left = self.constants, stomach / meal.clamp(min=1)
        full, empty = (2.5 * (left - c.b) / (1 - c.b)).tanh(), (2.5 * (left - c.d) / c.d).tanh()
        return c.kmin.lerp(c.kmax, (full - empty) / 2 + 1)

    def _metabolise(self, body: Body, absorbed: Tensor, insulin: Tensor) -> Body:
        """The body after a step of glucose, under the step's mean insulin."""
        c, plasma, tissue = self.constants, body.plasma, body.tissue
        produced = c.EGPb - c.kp2 * (plasma - self.plasma) - c.kp3 * insulin[:, _D2]
        excreted = _RENAL_RATE * (plasma - _RENAL_FROM).relu()
        exchanged = c.k1 * plasma - c.k2 * tissue
        saturation = c.Km0 + tissue
        uptake = (self.uptake + c.Vmx * insulin[:, _X]) / saturation
        gained = produced.relu() + _ABSORBED / STEP * absorbed / c.BW
        into_plasma, into_tissue = (
            gained - _BRAIN - excreted - exchanged,
            exchanged - uptake * tissue,
        )

        # The changes solve (2 / STEP - Jacobian) changes = 2 rates, by Cramer's rule.
        first = 2 / STEP + c.k1 + c.kp2
        second = 2 / STEP + c.k2 + uptake * c.Km0 / saturation
        scale = 2 / (first * second - c.k1 * c.k2)
        after = (plasma + scale * (second * into_plasma + c.k2 * into_tissue)).relu()
        return body._replace(
            plasma=after,
            tissue=(tissue + scale * (first * into_tissue + c.k1 * into_plasma)).relu(),
            skin=_drain(body.skin, STEP / 2 * c.ksc * (plasma + after), c.ksc)[0],
        )


def _drain(level: Tensor, inflow: Tensor, rate: Tensor) -> tuple[Tensor, Tensor]:
    """A compartment that empties at `rate`, after a step of even inflow, and what left it."""
    turnover = STEP * rate
    lost = -(-turnover).expm1()
    change = lost * (inflow / turnover - level)
    return level + change, inflow - change


def _insulin_rates(c: Constants) -> Tensor:
    """`[n, 8, 8]` the linear equations of insulin. The last column is that of the pump's rate."""
    terms = {
        _I: {_L: c.m1, _I: -1.4 * c.m2, _C1: c.ka1, _C2: c.ka2},
        _L: {_I: c.m2, _L: -2.5 * c.m1},
        _X: {_I: c.p2u / c.Vi, _X: -c.p2u},
        _D1: {_I: c.ki / c.Vi, _D1: -c.ki},
        _D2: {_D1: c.ki, _D2: -c.ki},
        _C1: {-1: _PICOMOLES / c.BW, _C1: -(c.ka1 + c.kd)},
        _C2: {_C1: c.kd, _C2: -c.ka2},
    }
    rates = c.BW.new_zeros(len(c.BW), len(terms) + 1, len(terms) + 1)
    for row, own in terms.items():
        for column, rate in own.items():
            rates[:, row, column] = rate
    return rates
