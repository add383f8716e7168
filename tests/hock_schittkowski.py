"""Problems of Hock and Schittkowski, "Test Examples for Nonlinear Programming Codes" (1981).

`functions(m, *x)` returns the objective, what must be zero, and what must not be negative. It takes
sin, cos, exp, ln and sqrt from `m`, which is `ufl` or `NUMPY`.
"""

import itertools
import math
from collections.abc import Callable
from math import inf, pi
from types import SimpleNamespace
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy import optimize

import fenics_robust_ocp as rocp

NUMPY = SimpleNamespace(sin=np.sin, cos=np.cos, exp=np.exp, ln=np.log, sqrt=np.sqrt)
ROOT2, ROOT3 = math.sqrt(2), math.sqrt(3)


class Statement(NamedTuple):
    """The start and the bounds have an entry for each unknown. A start may break the bounds."""

    functions: Callable
    start: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    least: float


PROBLEMS = {}
# From the standard start SLSQP ends at these other values, which are local minima. That of 33 is a
# saddle. On 61 it fails at once, since the constraints' gradients are parallel at the start.
ELSEWHERE = {2: 4.941229318, 16: 23.14466094, 20: 83.5 - 25 * ROOT3, 33: -4.0}


def stated(start, least, lower=-inf, upper=inf):
    """Enter a function under the number in its name."""

    def enter(functions):
        vectors = (np.full(len(start), own, float) for own in (start, lower, upper))
        PROBLEMS[int(functions.__name__[2:])] = Statement(functions, *vectors, float(least))
        return functions

    return enter


def valley(a, b):
    return 100 * (b - a**2) ** 2 + (1 - a) ** 2


def weighted(weights, values):
    return sum(weight * value for weight, value in zip(weights, values) if weight)


@stated([-2, 1], 0, [-inf, -1.5])
def hs1(m, a, b):
    return valley(a, b), [], []


@stated([-2, 1], 0.0504261879, [-inf, 1.5])
def hs2(m, a, b):
    return valley(a, b), [], []


@stated([10, 1], 0, [-inf, 0])
def hs3(m, a, b):
    return b + 1e-5 * (b - a) ** 2, [], []


@stated([1.125, 0.125], 8 / 3, [1, 0])
def hs4(m, a, b):
    return (a + 1) ** 3 / 3 + b, [], []


@stated([0, 0], -ROOT3 / 2 - pi / 3, [-1.5, -3], [4, 3])
def hs5(m, a, b):
    return m.sin(a + b) + (a - b) ** 2 - 1.5 * a + 2.5 * b + 1, [], []


@stated([-1.2, 1], 0)
def hs6(m, a, b):
    return (1 - a) ** 2, [10 * (b - a**2)], []


@stated([2, 2], -ROOT3)
def hs7(m, a, b):
    return m.ln(1 + a**2) - b, [(1 + a**2) ** 2 + b**2 - 4], []


@stated([2, 1], -1)
def hs8(m, a, b):
    return -1.0, [a**2 + b**2 - 25, a * b - 9], []


@stated([0, 0], -0.5)
def hs9(m, a, b):
    return m.sin(pi * a / 12) * m.cos(pi * b / 16), [4 * a - 3 * b], []


@stated([-10, 10], -1)
def hs10(m, a, b):
    return a - b, [], [1 - 3 * a**2 + 2 * a * b - b**2]


@stated([4.9, 0.1], -8.498464223)
def hs11(m, a, b):
    return (a - 5) ** 2 + b**2 - 25, [], [b - a**2]


@stated([0, 0], -30)
def hs12(m, a, b):
    return a**2 / 2 + b**2 - a * b - 7 * a - 7 * b, [], [25 - 4 * a**2 - b**2]


@stated([-2, -2], 1, 0)
def hs13(m, a, b):
    return (a - 2) ** 2 + b**2, [], [(1 - a) ** 3 - b]


@stated([2, 2], 9 - 2.875 * math.sqrt(7))
def hs14(m, a, b):
    return (a - 2) ** 2 + (b - 1) ** 2, [a - 2 * b + 1], [1 - a**2 / 4 - b**2]


@stated([-2, 1], 306.5, upper=[0.5, inf])
def hs15(m, a, b):
    return valley(a, b), [], [a * b - 1, a + b**2]


@stated([-2, 1], 0.25, [-0.5, -inf], [0.5, 1])
def hs16(m, a, b):
    return valley(a, b), [], [a + b**2, a**2 + b]


@stated([-2, 1], 1, [-0.5, -inf], [0.5, 1])
def hs17(m, a, b):
    return valley(a, b), [], [b**2 - a, a**2 - b]


@stated([2, 2], 5, [2, 0], 50)
def hs18(m, a, b):
    return 0.01 * a**2 + b**2, [], [a * b - 25, a**2 + b**2 - 25]


@stated([20.1, 5.84], -6961.81381, [13, 0], 100)
def hs19(m, a, b):
    rings = [(a - 5) ** 2 + (b - 5) ** 2 - 100, 82.81 - (b - 5) ** 2 - (a - 6) ** 2]
    return (a - 10) ** 3 + (b - 20) ** 3, [], rings


@stated([-2, 1], 81.5 - 25 * ROOT3, [-0.5, -inf], [0.5, inf])
def hs20(m, a, b):
    return valley(a, b), [], [a + b**2, a**2 + b, a**2 + b**2 - 1]


@stated([-1, -1], -99.96, [2, -50], 50)
def hs21(m, a, b):
    return 0.01 * a**2 + b**2 - 100, [], [10 * a - b - 10]


@stated([2, 2], 1)
def hs22(m, a, b):
    return (a - 2) ** 2 + (b - 1) ** 2, [], [2 - a - b, b - a**2]


@stated([3, 1], 2, -50, 50)
def hs23(m, a, b):
    return a**2 + b**2, [], [a + b - 1, a**2 + b**2 - 1, 9 * a**2 + b**2 - 9, a**2 - b, b**2 - a]


@stated([1, 0.5], -1, 0)
def hs24(m, a, b):
    sides = [a / ROOT3 - b, a + ROOT3 * b, 6 - a - ROOT3 * b]
    return ((a - 3) ** 2 - 9) * b**3 / (27 * ROOT3), [], sides


@stated([-2.6, 2, 2], 0)
def hs26(m, a, b, c):
    return (a - b) ** 2 + (b - c) ** 4, [(1 + b**2) * a + c**4 - 3], []


@stated([2, 2, 2], 0.04)
def hs27(m, a, b, c):
    return 0.01 * (a - 1) ** 2 + (b - a**2) ** 2, [a + c**2 + 1], []


@stated([-4, 1, 1], 0)
def hs28(m, a, b, c):
    return (a + b) ** 2 + (b + c) ** 2, [a + 2 * b + 3 * c - 1], []


@stated([1, 1, 1], -16 * ROOT2)
def hs29(m, a, b, c):
    return -a * b * c, [], [48 - a**2 - 2 * b**2 - 4 * c**2]


@stated([1, 1, 1], 1, [1, -10, -10], 10)
def hs30(m, a, b, c):
    return a**2 + b**2 + c**2, [], [a**2 + b**2 - 1]


@stated([1, 1, 1], 6, [-10, 1, -10], [10, 10, 1])
def hs31(m, a, b, c):
    return 9 * a**2 + b**2 + 9 * c**2, [], [a * b - 1]


@stated([0.1, 0.7, 0.2], 1, 0)
def hs32(m, a, b, c):
    return (a + 3 * b + c) ** 2 + 4 * (a - b) ** 2, [1 - a - b - c], [6 * b + 4 * c - a**3 - 3]


@stated([0, 0, 3], ROOT2 - 6, 0, [inf, inf, 5])
def hs33(m, a, b, c):
    return (a - 1) * (a - 2) * (a - 3) + c, [], [c**2 - a**2 - b**2, a**2 + b**2 + c**2 - 4]


@stated([0, 1.05, 2.9], -math.log(math.log(10)), 0, [100, 100, 10])
def hs34(m, a, b, c):
    return -a, [], [b - m.exp(a), c - m.exp(b)]


@stated([0.5, 0.5, 0.5], 1 / 9, 0)
def hs35(m, a, b, c):
    squares = 2 * a**2 + 2 * b**2 + c**2 + 2 * a * b + 2 * a * c
    return 9 - 8 * a - 6 * b - 4 * c + squares, [], [3 - a - b - 2 * c]


@stated([10, 10, 10], -3300, 0, [20, 11, 42])
def hs36(m, a, b, c):
    return -a * b * c, [], [72 - a - 2 * b - 2 * c]


@stated([10, 10, 10], -3456, 0, 42)
def hs37(m, a, b, c):
    return -a * b * c, [], [72 - a - 2 * b - 2 * c, a + 2 * b + 2 * c]


@stated([-3, -1, -3, -1], 0, -10, 10)
def hs38(m, a, b, c, d):
    coupling = 10.1 * ((b - 1) ** 2 + (d - 1) ** 2) + 19.8 * (b - 1) * (d - 1)
    return valley(a, b) + 90 * (d - c**2) ** 2 + (1 - c) ** 2 + coupling, [], []


@stated([2, 2, 2, 2], -1)
def hs39(m, a, b, c, d):
    return -a, [b - a**3 - c**2, a**2 - b - d**2], []


@stated([0.8] * 4, -0.25)
def hs40(m, a, b, c, d):
    return -a * b * c * d, [a**3 + b**2 - 1, a**2 * d - c, d**2 - b], []


@stated([2, 2, 2, 2], 52 / 27, 0, [1, 1, 1, 2])
def hs41(m, a, b, c, d):
    return 2 - a * b * c, [a + 2 * b + 2 * c - d], []


@stated([1, 1, 1, 1], 28 - 10 * ROOT2)
def hs42(m, a, b, c, d):
    return (a - 1) ** 2 + (b - 2) ** 2 + (c - 3) ** 2 + (d - 4) ** 2, [a - 2, c**2 + d**2 - 2], []


@stated([0, 0, 0, 0], -44)
def hs43(m, a, b, c, d):
    positive = [
        8 - a**2 - b**2 - c**2 - d**2 - a + b - c + d,
        10 - a**2 - 2 * b**2 - c**2 - 2 * d**2 + a + d,
        5 - 2 * a**2 - b**2 - c**2 - 2 * a + b + d,
    ]
    return a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d, [], positive


@stated([0, 0, 0, 0], -15, 0)
def hs44(m, a, b, c, d):
    first = [8 - a - 2 * b, 12 - 4 * a - b, 12 - 3 * a - 4 * b]
    second = [8 - 2 * c - d, 8 - c - 2 * d, 5 - c - d]
    return a - b - c - a * c + a * d + b * c - b * d, [], first + second


@stated([2] * 5, 1, 0, [1, 2, 3, 4, 5])
def hs45(m, a, b, c, d, e):
    return 2 - a * b * c * d * e / 120, [], []


@stated([ROOT2 / 2, 1.75, 0.5, 2, 2], 0)
def hs46(m, a, b, c, d, e):
    zero = [a**2 * d + m.sin(d - e) - 1, b + c**4 * d**2 - 2]
    return (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6, zero, []


# The minimum is local and degenerate: distant starts reach -0.0267.
@stated([2, ROOT2, -1, 2 - ROOT2, 0.5], 0)
def hs47(m, a, b, c, d, e):
    zero = [a + b**2 + c**3 - 3, b - c**2 + d - 1, a * e - 1]
    return (a - b) ** 2 + (b - c) ** 3 + (c - d) ** 4 + (d - e) ** 4, zero, []


@stated([3, 5, -3, 2, -2], 0)
def hs48(m, a, b, c, d, e):
    zero = [a + b + c + d + e - 5, c - 2 * (d + e) + 3]
    return (a - 1) ** 2 + (b - c) ** 2 + (d - e) ** 2, zero, []


@stated([10, 7, 2, -3, 0.8], 0)
def hs49(m, a, b, c, d, e):
    zero = [a + b + c + 4 * d - 7, c + 5 * e - 6]
    return (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6, zero, []


@stated([35, -31, 11, 5, -5], 0)
def hs50(m, a, b, c, d, e):
    zero = [a + 2 * b + 3 * c - 6, b + 2 * c + 3 * d - 6, c + 2 * d + 3 * e - 6]
    return (a - b) ** 2 + (b - c) ** 2 + (c - d) ** 4 + (d - e) ** 2, zero, []


@stated([2.5, 0.5, 2, -1, 0.5], 0)
def hs51(m, a, b, c, d, e):
    f = (a - b) ** 2 + (b + c - 2) ** 2 + (d - 1) ** 2 + (e - 1) ** 2
    return f, [a + 3 * b - 4, c + d - 2 * e, b - e], []


@stated([2] * 5, 1859 / 349)
def hs52(m, a, b, c, d, e):
    f = (4 * a - b) ** 2 + (b + c - 2) ** 2 + (d - 1) ** 2 + (e - 1) ** 2
    return f, [a + 3 * b, c + d - 2 * e, b - e], []


@stated([2] * 5, 176 / 43, -10, 10)
def hs53(m, a, b, c, d, e):
    f = (a - b) ** 2 + (b + c - 2) ** 2 + (d - 1) ** 2 + (e - 1) ** 2
    return f, [a + 3 * b, c + d - 2 * e, b - e], []


@stated([1, 1, 1, *[math.asin(math.sqrt(1 / 4.2))] * 3, math.asin(math.sqrt(5 / 7.2))], -3.456)
def hs56(m, a, b, c, *angles):
    zero = [side - 4.2 * m.sin(angle) ** 2 for side, angle in zip((a, b, c), angles)]
    return -a * b * c, [*zero, a + 2 * b + 2 * c - 7.2 * m.sin(angles[3]) ** 2], []


@stated([2, 2, 2], 0.03256820025, -10, 10)
def hs60(m, a, b, c):
    zero = [a * (1 + b**2) + c**4 - 4 - 3 * ROOT2]
    return (a - 1) ** 2 + (a - b) ** 2 + (b - c) ** 4, zero, []


@stated([0, 0, 0], -143.6461422)
def hs61(m, a, b, c):
    zero = [3 * a - 2 * b**2 - 7, 4 * a - c**2 - 11]
    return 4 * a**2 + 2 * b**2 + 2 * c**2 - 33 * a + 16 * b - 24 * c, zero, []


@stated([0.7, 0.2, 0.1], -26272.51448, 0, 1)
def hs62(m, a, b, c):
    stages = (
        255 * m.ln((a + b + c + 0.03) / (0.09 * a + b + c + 0.03))
        + 280 * m.ln((b + c + 0.03) / (0.07 * b + c + 0.03))
        + 290 * m.ln((c + 0.03) / (0.13 * c + 0.03))
    )
    return -32.174 * stages, [a + b + c - 1], []


@stated([2, 2, 2], 961.7151721, 0)
def hs63(m, a, b, c):
    zero = [8 * a + 14 * b + 7 * c - 56, a**2 + b**2 + c**2 - 25]
    return 1000 - a**2 - 2 * b**2 - c**2 - a * b - a * c, zero, []


@stated([1, 1, 1], 6299.842428, 1e-5)
def hs64(m, a, b, c):
    objective = 5 * a + 50000 / a + 20 * b + 72000 / b + 10 * c + 144000 / c
    return objective, [], [1 - 4 / a - 32 / b - 120 / c]


@stated([-5, 5, 0], 0.9535288567, [-4.5, -4.5, -5], [4.5, 4.5, 5])
def hs65(m, a, b, c):
    return (a - b) ** 2 + (a + b - 10) ** 2 / 9 + (c - 5) ** 2, [], [48 - a**2 - b**2 - c**2]


@stated([0, 1.05, 2.9], 0.5181632741, 0, [100, 100, 10])
def hs66(m, a, b, c):
    return 0.2 * c - 0.8 * a, [], [b - m.exp(a), c - m.exp(b)]


@stated([1, 5, 5, 1], 17.0140173, 1, 5)
def hs71(m, a, b, c, d):
    return a * d * (a + b + c) + c, [a**2 + b**2 + c**2 + d**2 - 40], [a * b * c * d - 25]


@stated([1, 1, 1, 1], 727.67937, 0.001, [4e5, 3e5, 2e5, 1e5])
def hs72(m, a, b, c, d):
    first = 0.0401 - 4 / a - 2.25 / b - 1 / c - 0.25 / d
    second = 0.010085 - 0.16 / a - 0.36 / b - 0.64 / c - 0.64 / d
    return 1 + a + b + c + d, [], [first, second]


@stated([1, 1, 1, 1], 29.894378, 0)
def hs73(m, *x):
    spread = m.sqrt(weighted([0.28, 0.19, 20.5, 0.62], [own**2 for own in x]))
    fat = weighted([2.3, 5.6, 11.1, 1.3], x) - 5
    protein = weighted([12, 11.9, 41.8, 52.1], x) - 21 - 1.645 * spread
    return weighted([24.55, 26.75, 39, 40.5], x), [sum(x) - 1], [fat, protein]


def power_flow(m, limit, a, b, c, d):
    zero = [
        1000 * m.sin(-c - 0.25) + 1000 * m.sin(-d - 0.25) + 894.8 - a,
        1000 * m.sin(c - 0.25) + 1000 * m.sin(c - d - 0.25) + 894.8 - b,
        1000 * m.sin(d - 0.25) + 1000 * m.sin(d - c - 0.25) + 1294.8,
    ]
    return 3 * a + 1e-6 * a**3 + 2 * b + 2e-6 / 3 * b**3, zero, [d - c + limit, c - d + limit]


@stated([0, 0, 0, 0], 5126.4981, [0, 0, -0.55, -0.55], [1200, 1200, 0.55, 0.55])
def hs74(m, *x):
    return power_flow(m, 0.55, *x)


@stated([0, 0, 0, 0], 5174.4129, [0, 0, -0.48, -0.48], [1200, 1200, 0.48, 0.48])
def hs75(m, *x):
    return power_flow(m, 0.48, *x)


@stated([0.5] * 4, -103 / 22, 0)
def hs76(m, a, b, c, d):
    squares = a**2 + b**2 / 2 + c**2 + d**2 / 2 - a * c + c * d
    positive = [5 - a - 2 * b - c - d, 4 - 3 * a - b - 2 * c + d, b + 4 * c - 1.5]
    return squares - a - 3 * b + c - d, [], positive


@stated([2] * 5, 0.24150513)
def hs77(m, a, b, c, d, e):
    zero = [a**2 * d + m.sin(d - e) - 2 * ROOT2, b + c**4 * d**2 - 8 - ROOT2]
    return (a - 1) ** 2 + (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6, zero, []


def on_a_sphere(a, b, c, d, e):
    return [a**2 + b**2 + c**2 + d**2 + e**2 - 10, b * c - 5 * d * e, a**3 + b**3 + 1]


@stated([-2, 1.5, 2, -1, -1], -2.91970041)
def hs78(m, *x):
    return math.prod(x), on_a_sphere(*x), []


@stated([2] * 5, 0.0787768209)
def hs79(m, a, b, c, d, e):
    zero = [a + b**2 + c**3 - 2 - 3 * ROOT2, b - c**2 + d + 2 - 2 * ROOT2, a * e - 2]
    return (a - 1) ** 2 + (a - b) ** 2 + (b - c) ** 2 + (c - d) ** 4 + (d - e) ** 4, zero, []


@stated([-2, 2, 2, -1, -1], 0.0539498478, [-2.3] * 2 + [-3.2] * 3, [2.3] * 2 + [3.2] * 3)
def hs80(m, *x):
    return m.exp(math.prod(x)), on_a_sphere(*x), []


@stated([-2, 2, 2, -1, -1], 0.0539498478, [-2.3] * 2 + [-3.2] * 3, [2.3] * 2 + [3.2] * 3)
def hs81(m, *x):
    zero = on_a_sphere(*x)
    return m.exp(math.prod(x)) - zero[2] ** 2 / 2, zero, []


@stated([78, 33, 27, 27, 27], -30665.53867, [78, 33, 27, 27, 27], [102, 45, 45, 45, 45])
def hs83(m, a, b, c, d, e):
    p = 85.334407 + 0.0056858 * b * e + 0.0006262 * a * d - 0.0022053 * c * e
    q = 80.51249 + 0.0071317 * b * e + 0.0029955 * a * b + 0.0021813 * c**2 - 90
    r = 9.300961 + 0.0047026 * c * e + 0.0012547 * a * c + 0.0019085 * c * d - 20
    f = 5.3578547 * c**2 + 0.8356891 * a * e + 37.293239 * a - 40792.141
    return f, [], [p, 92 - p, q, 20 - q, r, 5 - r]


@stated([5.54, 4.4, 12.02, 11.82, 0.702, 0.852], 135.075961, 0)
def hs93(m, a, b, c, d, e, f):
    first, second = a * d * (a + b + c), b * c * (a + 1.57 * b + d)
    objective = (0.0204 + 0.0607 * e**2) * first + (0.0187 + 0.0437 * f**2) * second
    losses = 0.00062 * e**2 * first + 0.00058 * f**2 * second
    return objective, [], [0.001 * a * b * c * d * e * f - 2.07, 1 - losses]


def _hs95_to_98(limits, *x):
    a, b, c, d, e, f = x
    rows = [
        weighted([17.1, 38.2, 204.2, 212.3, 623.4, 1495.5], x)
        - c * (169 * a + 3580 * e)
        - d * (3810 * e + 18500 * f)
        - 24300 * e * f,
        weighted([17.9, 36.8, 113.9, 169.7, 337.8, 1385.2], x)
        - 139 * a * c
        - d * (2450 * e + 16600 * f)
        - 17200 * e * f,
        -273 * b - 70 * d - 819 * e + 26000 * d * e,
        159.9 * a - 311 * b + 587 * d + 391 * e + 2198 * f - 14000 * a * f,
    ]
    price = weighted([4.3, 31.8, 63.3, 15.8, 68.5, 4.7], x)
    return price, [], [row - limit for row, limit in zip(rows, limits)]


@stated([0] * 6, 0.015619514, 0, [0.31, 0.046, 0.068, 0.042, 0.028, 0.0134])
def hs95(m, *x):
    return _hs95_to_98([4.97, -1.88, -29.08, -78.02], *x)


@stated([0] * 6, 3.1358091, 0, [0.31, 0.046, 0.068, 0.042, 0.028, 0.0134])
def hs97(m, *x):
    return _hs95_to_98([32.97, 25.12, -29.08, -78.02], *x)


@stated([1, 2, 0, 4, 0, 1, 1], 680.6300573)
def hs100(m, a, b, c, d, e, f, g):
    first = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6
    positive = [
        127 - 2 * a**2 - 3 * b**4 - c - 4 * d**2 - 5 * e,
        282 - 7 * a - 3 * b - 10 * c**2 - d + e,
        196 - 23 * a - b**2 - 6 * f**2 + 8 * g,
        -4 * a**2 - b**2 + 3 * a * b - 2 * c**2 - 5 * f + 11 * g,
    ]
    return first + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g, [], positive


@stated([6] * 7, 1809.76476, [0.1] * 6 + [0.01], 10)
def hs101(m, *x):
    def term(factor, *powers):
        return factor * math.prod(own**power for own, power in zip(x, powers) if power)

    f = term(10, 1, -1, 0, 2, 0, -3, -0.25) + term(15, -1, -2, 1, 1, -1, 0, -0.5)
    f += term(20, -2, 1, 0, -1, -2, 1) + term(25, 2, 2, -1, 0, 0.5, -2, 1)
    sums = [
        term(0.5, 0.5, 0, -1, 0, 0, -2, 1)
        + term(0.7, 3, 1, -2, 0, 0, 1, 0.5)
        + term(0.2, 0, -1, 1, -0.5, 0, 2 / 3, 0.25),
        term(1.3, -0.5, 1, -1, 0, -1, 1)
        + term(0.8, 0, 0, 1, -1, -1, 2)
        + term(3.1, -1, 0.5, 0, -2, -1, 1 / 3),
        term(2, 1, 0, -1.5, 0, 1, -1, 1 / 3)
        + term(0.1, 0, 1, -0.5, 0, 1, -1, -0.5)
        + term(1, -1, 1, 0.5, 0, 1)
        + term(0.65, 0, -2, 1, 0, 1, -1, 1),
        term(0.2, -2, 1, 0, -1, 0.5, 0, 1 / 3)
        + term(0.3, 0.5, 2, 1, 1 / 3, -2 / 3, 0, 0.25)
        + term(0.4, -3, -2, 1, 0, 1, 0, 0.75)
        + term(0.5, 0, 0, -2, 1, 0, 0, 0.5),
    ]
    return f, [], [*(1 - own for own in sums), f - 100, 3000 - f]


@stated([6, 3, 0.4, 0.2, 6, 6, 1, 0.5], 3.9511634396, 0.1, 10)
def hs104(m, a, b, c, d, e, f, g, h):
    objective = 0.4 * (a / g) ** 0.67 + 0.4 * (b / h) ** 0.67 + 10 - a - b
    positive = [
        1 - 0.0588 * e * g - 0.1 * a,
        1 - 0.0588 * f * h - 0.1 * a - 0.1 * b,
        1 - 4 * c / e - 2 / (c**0.71 * e) - 0.0588 * g / c**1.3,
        1 - 4 * d / f - 2 / (d**0.71 * f) - 0.0588 * h / d**1.3,
    ]
    return objective, [], [*positive, objective - 1, 4.2 - objective]


# The book has 7049.330923, which is not quite the minimum.
@stated(
    [5000, 5000, 5000, 200, 350, 150, 225, 425],
    7049.248021,
    [100, 1000, 1000] + [10] * 5,
    [10000] * 3 + [1000] * 5,
)
def hs106(m, a, b, c, d, e, f, g, h):
    linear = [1 - 0.0025 * (d + f), 1 - 0.0025 * (e + g - d), 1 - 0.01 * (h - e)]
    bilinear = [
        a * f - 833.33252 * d - 100 * a + 83333.333,
        b * g - 1250 * e - b * d + 1250 * d,
        c * h - 1250000 - c * e + 2500 * e,
    ]
    return a + b + c, [], linear + bilinear


@stated([1] * 9, -ROOT3 / 2, [-inf] * 8 + [0])
def hs108(m, a, b, c, d, e, f, g, h, i):
    chords = [(c, d), (e, f), (a, b - i), (a - e, b - f), (a - g, b - h), (c - e, d - f)]
    chords += [(c - g, d - h), (g, h - i), (0, i)]
    areas = [a * d - b * c, c * i, -e * i, e * h - f * g]
    return -sum(areas) / 2, [], [1 - p**2 - q**2 for p, q in chords] + areas


@stated([9] * 10, -45.77846971, 2.001, 9.999)
def hs110(m, *x):
    return sum(m.ln(a - 2) ** 2 + m.ln(10 - a) ** 2 for a in x) - math.prod(x) ** 0.2, [], []


def equilibrium(m, amounts, logarithms):
    energies = [-6.089, -17.164, -34.054, -5.914, -24.721, -14.986, -24.1, -10.708, -26.662]
    a, b, c, d, e, f, g, h, i, j = amounts
    total, terms = m.ln(sum(amounts)), zip(amounts, [*energies, -22.179], logarithms)
    zero = [a + 2 * b + 2 * c + f + j - 2, d + 2 * e + f + g - 1, c + g + h + 2 * i + j - 1]
    return sum(amount * (energy + own - total) for amount, energy, own in terms), zero, []


@stated([-2.3] * 10, -47.76109086, -100, 100)
def hs111(m, *x):
    return equilibrium(m, [m.exp(a) for a in x], x)


# The book has -47.707579, which is not the minimum: this is problem 111 in other unknowns.
@stated([0.1] * 10, -47.76109086, 1e-6)
def hs112(m, *x):
    return equilibrium(m, x, [m.ln(a) for a in x])


@stated([2, 3, 5, 5, 1, 2, 7, 3, 6, 10], 24.3062091)
def hs113(m, a, b, c, d, e, f, g, h, i, j):
    misses = [c - 10, d - 5, e - 3, f - 1, g, h - 11, i - 10, j - 7]
    squares = weighted([1, 4, 1, 2, 5, 7, 2, 1], [miss**2 for miss in misses])
    positive = [
        105 - 4 * a - 5 * b + 3 * g - 9 * h,
        -10 * a + 8 * b + 17 * g - 2 * h,
        8 * a - 2 * b - 5 * i + 2 * j + 12,
        120 - 3 * (a - 2) ** 2 - 4 * (b - 3) ** 2 - 2 * c**2 + 7 * d,
        40 - 5 * a**2 - 8 * b - (c - 6) ** 2 + 2 * d,
        30 - (a - 8) ** 2 / 2 - 2 * (b - 4) ** 2 - 3 * e**2 + f,
        -(a**2) - 2 * (b - 2) ** 2 + 2 * a * b - 14 * e + 6 * f,
        3 * a - 6 * b - 12 * (i - 8) ** 2 + 7 * j,
    ]
    return a**2 + b**2 + a * b - 14 * a - 16 * b + squares + 45, [], positive


@stated(
    [1745, 12000, 110, 3048, 1974, 89.2, 92.8, 8, 3.6, 145],
    -1768.80696,
    [1e-5] * 5 + [85, 90, 3, 1.2, 145],
    [2000, 16000, 120, 5000, 2000, 93, 95, 12, 4, 162],
)
def hs114(m, a, b, c, d, e, f, g, h, i, j):
    p, q = 35.82 - 0.222 * j - 0.9 * i, -133 + 3 * g - 0.99 * j
    r = a * (1.12 + 0.13167 * h - 0.00667 * h**2) - 0.99 * d
    s = 57.425 + 1.098 * h - 0.038 * h**2 + 0.325 * f - 0.99 * g
    wide, close = 1 / 0.9 - 0.9, 1 / 0.99 - 0.99
    return (
        5.04 * a + 0.035 * b + 10 * c + 3.36 * e - 0.063 * d * g,
        [1.22 * d - a - e, 98000 * c / (d * i + 1000 * c) - f, (b + e) / a - h],
        [p, q, wide * i - p, close * j - q, r, s, close * d - r, close * g - s],
    )


@stated(
    [20, 55, 15] + [20, 60, 20] * 4,
    664.82045,
    [8, 43, 3] + [0] * 12,
    [21, 57, 16] + [90, 120, 60] * 4,
)
def hs118(m, *x):
    periods = [x[k : k + 3] for k in range(0, 15, 3)]
    positive = [sum(own) - demand for own, demand in zip(periods, (60, 50, 70, 85, 100))]
    for before, after in itertools.pairwise(periods):
        for old, new, rise in zip(before, after, (6, 7, 6)):
            positive += [new - old + 7, rise - new + old]
    squares = weighted([1e-4, 1e-4, 1.5e-4] * 5, [a**2 for a in x])
    return weighted([2.3, 1.7, 2.2] * 5, x) + squares, [], positive


def violation(number, x):
    """The most by which a point breaks a bound or a constraint."""
    functions, _, lower, upper, _ = PROBLEMS[number]
    _, zero, positive = functions(NUMPY, *x)
    return float(max(0, *(lower - x), *(x - upper), *np.abs(zero), *np.negative(positive)))


def is_minimum(number, x):
    """Whether a point is feasible, and as low as the book's minimum or SLSQP's local one."""
    functions, *_, least = PROBLEMS[number]
    least = least if number == 33 else ELSEWHERE.get(number, least)
    low = functions(NUMPY, *x)[0] <= least + 1e-5 * max(1, abs(least))
    return bool(low and violation(number, x) <= 1e-4 * max(1, abs(x).max()))


def by_slsqp(number, start=None):
    """SciPy's result, with derivatives by complex steps. The start is moved into the bounds."""
    functions, standard, lower, upper, least = PROBLEMS[number]
    start = np.clip(standard if start is None else start, lower, upper)

    def part(index):
        def value(x):
            return np.array(functions(NUMPY, *x)[index])

        def slopes(x):
            return np.array([1e30 * value(x + 1e-30j * e).imag for e in np.eye(len(x))]).T

        return {"fun": value, "jac": slopes}

    kinds = [(1, "eq"), (2, "ineq")]
    return optimize.minimize(
        **part(0),
        x0=start,
        method="SLSQP",
        bounds=optimize.Bounds(lower, upper),
        constraints=[{"type": kind, **part(k)} for k, kind in kinds if part(k)["fun"](start).size],
        options={"ftol": 1e-9 * max(1, abs(least)), "maxiter": 500},
    )


def problem_of(number, beta=1e-9, comm=MPI.COMM_SELF, *, in_control=False, start=None):
    """The problem behind a state that equals the control, with one sample for each rank.

    Its functions hold the state, but beside constraints the loss may hold the control alone.
    The objective is that plus ``beta / 2 |x|^2``, so compare `least` with the losses.
    """
    functions, standard, lower, upper, _ = PROBLEMS[number]
    domain = mesh.create_unit_interval(MPI.COMM_SELF, 1)
    V = fem.functionspace(domain, ("DG", 0, (len(standard),)))
    y, u, low, high = (fem.Function(V) for _ in range(4))
    y.x.array[:] = u.x.array[:] = standard if start is None else start
    low.x.array[:], high.x.array[:] = lower, upper
    one, dx = fem.Constant(domain, 1.0), ufl.dx(domain)
    objective, zero, positive = functions(ufl, *y)
    if in_control and (zero or positive):
        objective = functions(ufl, *u)[0]
    if isinstance(objective, float):  # a loss must vary, and this term keeps the minimum
        objective += zero[0]
    return rocp.Problem(
        ufl.inner(one * y - u, ufl.TestFunction(V)) * dx,
        state=y,
        control=u,
        ensemble=rocp.Ensemble({one: np.ones(comm.size)}),
        loss=objective * dx,
        beta=beta,
        bounds=tuple(own if np.isfinite(own.x.array).any() else None for own in (low, high)),
        constraints=[rocp.Constraint(g * dx, 0, 0) for g in zero]
        + [rocp.Constraint(g * dx, 0) for g in positive],
        comm=comm,
    )
