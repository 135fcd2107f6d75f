"""The exponential and its kin in float32, as polynomials in a program's own scalar steps.

So they work on vectors of patients, and need no libm, which a GPU's PTX lacks. Each brings its
argument into a small range, on which it uses a polynomial that is fitted to Python's own function.
"""

import functools
import math
from collections.abc import Callable
from statistics import NormalDist

import numpy as np
import torch

from stagewise.core.kernels.program import Node, NotTraceableError, where

_LN2_HIGH = 0.693359375  # of so few bits that its multiples are exact
_LN2_LOW = math.log(2) - _LN2_HIGH
_FRACTION_BITS, _EXPONENT_BIAS = 23, 127
_ROOT_HALF_BITS = int(np.float32(math.sqrt(0.5)).view(np.int32))
_TURNS_A_RADIAN = 0x28BE60DB9391054A7F09D5F47D4D377036D8A5664F10E410  # 2^192 / (2 pi)
# By a float's exponent, what its last bit is worth as a share of a turn, in units of 2^-64.
_TURNS = torch.from_numpy(
    np.array(
        [(_TURNS_A_RADIAN << exponent >> (128 + 150)) % 2**64 for exponent in range(256)], np.uint64
    ).view(np.int64)
)


def _fitted(
    function: Callable[[float], float], low: float, high: float, degree: int, centre: float = 0
) -> Callable[[Node], Node]:
    """The polynomial that equals `function` at Chebyshev's points from `low` to `high`."""

    @functools.cache
    def coefficients() -> list[float]:
        series = np.polynomial.Chebyshev.interpolate(
            np.vectorize(lambda x: function(x + centre)), degree, [low - centre, high - centre]
        )
        return series.convert(kind=np.polynomial.Polynomial).coef[::-1].tolist()

    def polynomial(x: Node) -> Node:
        if x.kind is not torch.float32:
            raise NotTraceableError(f"it takes a function such as exp or log in {x.kind}")
        x = x - centre if centre else x
        highest, *others = coefficients()
        return functools.reduce(lambda total, one: total.fma(x, one), others, x.like(highest))

    return polynomial


def _odd(function: Callable[[float], float]) -> Callable[[float], float]:
    """`function(x) / x`, by the square of x."""
    return lambda square: function(math.sqrt(square)) / math.sqrt(square)


def _erfinv_ratio(depth: float) -> float:
    """`erfinv(x) / x`, by -log(1 - x^2)."""
    x = math.sqrt(-math.expm1(-depth))
    return NormalDist().inv_cdf((1 + x) / 2) / math.sqrt(2) / x


_EXPM1 = _fitted(lambda x: math.expm1(x) / x, -0.35, 0.35, 5)
_ATANH = _fitted(_odd(lambda x: 2 * math.atanh(x)), 0, 0.03, 3)
_SIN = _fitted(_odd(math.sin), 0, 2.47, 5)
_ATAN = _fitted(_odd(math.atan), 0, 1, 8)
_ERF = _fitted(_odd(math.erf), 0, 1, 6)
_ERF_TAIL = _fitted(lambda x: math.log(math.erfc(x)), 1, 4, 8, centre=2)
_ERFINV = _fitted(_erfinv_ratio, 0, 5, 9, centre=2.5)
_ERFINV_TAIL = _fitted(lambda root: _erfinv_ratio(root**2), 2.2, 4.1, 9, centre=3)


def _reduced(x: Node) -> tuple[Node, Node]:
    """A whole n and a small q, such that exp(x) = 2^n (1 + q)."""
    whole = (x * (1 / math.log(2))).apply("round")
    rest = whole.fma(-_LN2_LOW, whole.fma(-_LN2_HIGH, x))
    return whole.to(torch.int32), rest * _EXPM1(rest)


def _two_to(whole: Node) -> Node:
    return ((whole + _EXPONENT_BIAS) << _FRACTION_BITS).view(torch.float32)


def exp(x: Node) -> Node:
    """The power of two is applied in halves, since it may be beyond a float's range."""
    whole, small = _reduced(x.clamp(-104, 89))
    return (1 + small) * _two_to(whole >> 1) * _two_to(whole - (whole >> 1))


def expm1(x: Node) -> Node:
    """exp(x) - 1, which stays exact near 0."""
    return 2 * _half_expm1(x.clamp(-20, 89))


def _half_expm1(x: Node) -> Node:
    whole, small = _reduced(x)
    scale = _two_to(whole - 1)
    return scale.fma(small, scale - 0.5)


def log(x: Node) -> Node:
    """With x = 2^n m and m near 1, log m is twice the atanh of (m - 1) / (m + 1)."""
    is_tiny = x < 2.0**-126
    bits = where(is_tiny, x * 2.0**24, x).view(torch.int32)
    whole = (bits - _ROOT_HALF_BITS) >> _FRACTION_BITS
    near_one = (bits - (whole << _FRACTION_BITS)).view(torch.float32)
    ratio = (near_one - 1) / (near_one + 1)
    power = where(is_tiny, whole - 24, whole).to(torch.float32)
    result = power.fma(math.log(2), ratio * _ATANH(ratio * ratio))
    result = where(x < math.inf, result, x)
    return where(x <= 0, where(x < 0, x.like(math.nan), -math.inf), result)


def log1p(x: Node) -> Node:
    """The last factor undoes the rounding of 1 + x."""
    total = 1 + x
    return where(total.compare("eq", 1) | (x >= math.inf), x, log(total) * (x / (total - 1)))


def _sine(x: Node, quarter_turns: int) -> Node:
    """sin(|x| + quarter_turns pi / 2). Whole turns overflow an integer, so no x is too large."""
    bits = abs(x).view(torch.int32)
    digits = ((bits & (2**_FRACTION_BITS - 1)) | 2**_FRACTION_BITS).to(torch.int64)
    turn = ((digits * x.program.load(_TURNS, bits >> _FRACTION_BITS)) >> 32).to(torch.int32)
    turn = turn + quarter_turns * 2**30
    angle = (turn << 1).to(torch.float32) * (math.pi * 2.0**-32)  # from the nearest half turn
    angle = where(turn + 2**30 < 0, -angle, angle)
    return angle * _SIN(angle * angle) + (x - x)  # which is NaN if x is not finite


def sin(x: Node) -> Node:
    """A small x needs no reduction, and keeps all its digits."""
    return where(abs(x) < 1.5, x * _SIN(x * x), _signed(_sine(x, 0), x))


def cos(x: Node) -> Node:
    """The sine, a quarter turn on."""
    return _sine(x, 1)


def atan(x: Node) -> Node:
    """Beyond 1, it is a right angle less that of 1 / x."""
    is_steep = abs(x) > 1
    slope = where(is_steep, 1 / abs(x), abs(x))
    angle = slope * _ATAN(slope * slope)
    return _signed(where(is_steep, math.pi / 2 - angle, angle), x)


def tanh(x: Node) -> Node:
    """Beyond 10, it is 1 in float32."""
    half = _half_expm1(2 * x.clamp(-10, 10))
    return half / (half + 1)


def sinh(x: Node) -> Node:
    """From the half angle, so that it overflows no sooner than its result."""
    rise = expm1(abs(x).clamp(high=100) * 0.5)
    half = (rise + rise / (rise + 1)) * 0.5
    return _signed(2 * half * (half + 1 / (rise + 1)), x)


def cosh(x: Node) -> Node:
    """From the half angle too."""
    root = exp(abs(x) * 0.5)
    return 0.5 * root * root + 0.5 / (root * root)


def erf(x: Node) -> Node:
    """Beyond 4, it is 1 in float32."""
    tail = 1 - exp(_ERF_TAIL(abs(x).clamp(high=4)))
    return where(abs(x) < 1, x * _ERF(x * x), _signed(tail, x))


def erfinv(x: Node) -> Node:
    """In two ranges of -log(1 - x^2), as Giles (2010) divides it."""
    depth = -log((1 - x) * (1 + x))
    ratio = where(depth < 5, _ERFINV(depth), _ERFINV_TAIL(depth.apply("sqrt")))
    return x * where(depth >= math.inf, math.inf, ratio)


def power(x: Node, exponent: Node) -> Node:
    """A small whole exponent is multiplied out."""
    if exponent.value == 0.5:
        return x.apply("sqrt")
    if exponent.value in range(-8, 9):
        product = functools.reduce(Node.__mul__, [x] * abs(int(exponent.value)), x.like(1))
        return product if exponent.value >= 0 else 1 / product
    if not x.kind.is_floating_point:
        raise NotTraceableError("it raises a whole number to a power that is large or varies")
    size = where(abs(x).compare("eq", 1), 1, exp(exponent * log(abs(x))))
    is_whole = exponent.apply("floor").compare("eq", exponent)
    is_even = (exponent * 0.5).apply("floor").compare("eq", exponent * 0.5)
    signed = where((x.view(torch.int32) < 0) & is_whole & ~is_even, -size, size)
    is_complex = (x < 0) & (x > -math.inf) & ~is_whole
    return where(exponent.compare("eq", 0), 1, where(is_complex, math.nan, signed))


def _signed(size: Node, x: Node) -> Node:
    return where(x < 0, -size, size)
