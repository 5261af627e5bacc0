"""Expression strings."""

import math

import numpy as np
import pytest

from fracdolfinx.coefficients.parser import constant, parse
from fracdolfinx.core.errors import InputError

X = np.array([[0.25, 0.75], [1.0, 2.0], [0.0, 3.0]])


def value(text, t=2.0):
    return np.broadcast_to(parse("f", text, {"k": 3.0, "µ": 2.0, "gamma": 0.5}).bind(X)(t), 2)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2*x^2 + k", [3.125, 4.125]),
        ("-2^2 + 2^3^2", 508),
        ("1/2 + 7 % 4", 3.5),
        ("−x × 4 + π·0 + 1e−1", [-0.9, -2.9]),
        ("  y\n + z\u00a0", [1, 5]),
        ("µ*t", 4),
        ("gamma(gamma)", math.sqrt(math.pi)),
        ("where(x < 0.5, t, log(y))", [2, math.log(2)]),
        ("where(z > 0, 1/z, 0)", [0, 1 / 3]),
        ("(x < 1) + (y < 3) - (0 < x < 0.5)", [1, 2]),
        ("(x < 0.5) | (y > 5)", [1, 0]),
        ("x < 0.5 and not y > 1", [1, 0]),
        ("max(x, y, z) + min(x, 0.5) + abs(-e)", [1.25 + math.e, 3.5 + math.e]),
        ("sin(x)*t + sin(x)*sin(x)", 2 * np.sin(X[0]) + np.sin(X[0]) ** 2),
        ("+".join(["x*t"] * 900), 1800 * X[0]),
    ],
    ids=lambda item: str(item)[:30],
)
def test_values(text, expected):
    np.testing.assert_allclose(value(text), expected, rtol=1e-13)


def test_random_formulas_match_the_same_operations_done_directly():
    rng = np.random.default_rng(0)
    for _ in range(100):
        pool = [
            ("x", lambda t: X[0]),
            ("y", lambda t: X[1]),
            ("t", lambda t: t),
            ("k", lambda t: 3),
        ]
        for _ in range(7):
            (a, f), (b, g) = (pool[i] for i in rng.integers(len(pool), size=2))
            options = [
                (f"({a} - {b})", lambda t, f=f, g=g: f(t) - g(t)),
                (f"({a}*cos({b}))", lambda t, f=f, g=g: f(t) * np.cos(g(t))),
                (f"where({a} < {b}, {a}, 1)", lambda t, f=f, g=g: np.where(f(t) < g(t), f(t), 1)),
            ]
            pool.append(options[rng.integers(3)])
        bound = parse("f", pool[-1][0], {"k": 3.0}).bind(X)
        for t in (0.3, 1.7):
            np.testing.assert_allclose(bound(t), pool[-1][1](t), atol=1e-14)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').getcwd()", "only numbers"),
        ("x.real", "only numbers"),
        ("[x][0]", "only numbers"),
        ("'text'", "only numbers"),
        ("1j", "only numbers"),
        ("open(x)", "unknown function 'open'"),
        ("sine(x)", "did you mean 'sin"),
        ("kk", "did you mean 'k'"),
        ("sin(x, y)", "takes 1"),
        ("0,5", "decimals with a point"),
        ("2x", "not a valid expression"),
        ("", "not a valid expression"),
        ("x < 0.5 & y < 0.5", "whole comparisons"),
        ("1 # + x", "'#'"),
        ("9" * 400, "finite"),
        ("1+" * 20_000 + "1", "limit is 20000"),
        ("(" * 101 + "1" + ")" * 101, "limit is 100"),
        ("-" * 15_000 + "1", "nested too deeply"),
    ],
    ids=lambda item: item[:30],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        value(text)


def test_a_tower_of_powers_is_floating_point():
    with pytest.raises(InputError, match="f is inf"):
        constant("f", "9**9**9**9", {})
