"""The scheme weights and the exponential sums against high-precision integrals."""

import mpmath
import numpy as np
import pytest
from scipy.special import rgamma

from fracdolfinx.history.fdac import expansion_terms, lag_factors, order_factors
from fracdolfinx.history.loops import mode_weights
from fracdolfinx.temporal.exponentials import exponential_sum
from fracdolfinx.temporal.weights import (
    kernel,
    mean_weight,
    newest_mean_weight,
    newest_weights,
    older_weights,
    quadratic_weight,
)


def exact_weights(order, near, width, tempering):
    with mpmath.workdps(70):
        order, near, width, rate = map(mpmath.mpf, (order, near, width, tempering))

        def integral(power):
            if rate:
                return mpmath.gammainc(power, rate * near, rate * (near + width)) / rate**power
            return ((near + width) ** power - near**power) / power

        scale = mpmath.rgamma(1 - order) / width
        mean = scale * integral(1 - order)
        bend = (1 + 2 * near / width) * mean - 2 * scale * integral(2 - order) / width
        return float(mean), float(bend)


@pytest.mark.parametrize("tempering", [0.0, 1e-3, 5.0])
def test_weights_hold_over_sixteen_decades_of_step_ratio(tempering):
    rng = np.random.default_rng(1)
    for _ in range(80):
        order, (near, width) = rng.uniform(0, 0.999), 10 ** rng.uniform(-16, 0, 2)
        mean, bend = exact_weights(order, near, width, tempering)
        assert mean_weight(order, near, width, tempering) == pytest.approx(mean, rel=1e-11)
        assert abs(quadratic_weight(order, near, width, tempering) - bend) < 1e-11 * mean
        mean, bend = exact_weights(order, 0, width, tempering)
        assert newest_weights(order, width, tempering, 2) == pytest.approx((mean, bend), rel=1e-10)


@pytest.mark.parametrize("tempering", [0.0, 5.0])
@pytest.mark.parametrize("near", [0, 1e-9, 0.02, 0.29, 0.31, 3])
def test_weights_of_a_high_degree(near, tempering):
    order, width = 0.7, 0.3

    def weight(degree):
        def integrand(r):
            lag = r ** (1 / (1 - order))
            xi = 1 - 2 * (lag - near) / width
            return mpmath.exp(-tempering * lag) * mpmath.legendre(degree, xi)

        ends = [near ** (1 - order), (near + width) ** (1 - order)]
        return float(mpmath.quad(integrand, ends)) * rgamma(2 - order) / width

    arguments = (order, near, width) if near else (order, width)
    found = (older_weights if near else newest_weights)(*arguments, tempering, 5)
    assert found == pytest.approx([weight(k) for k in range(5)], abs=1e-11 * found[0])


def test_l1_weights_grow_towards_the_present_and_sum_to_the_power_law():
    rng = np.random.default_rng(2)
    for _ in range(30):
        order, widths = rng.uniform(0.01, 0.99), 10 ** rng.uniform(-3, 0, 40)
        near = np.cumsum(widths[::-1])[::-1][1:]
        weights = [
            *mean_weight(order, near, widths[:-1]),
            newest_weights(order, widths[-1], 0, 1)[0],
        ]
        assert weights[0] > 0 and np.all(np.diff(weights) > 0)
        exact = widths.sum() ** (1 - order) * rgamma(2 - order)
        assert weights @ widths == pytest.approx(exact, rel=1e-13)


@pytest.mark.parametrize("tempering", [0.0, 2.0])
def test_order_one_has_no_memory(tempering):
    assert newest_weights(1.0, 0.25, tempering, 2) == pytest.approx((4.0, 4.0), rel=1e-15)
    assert mean_weight(1.0, 0.1, 0.25, tempering) == 0
    assert quadratic_weight(1.0, 0.1, 0.25, tempering) == 0


def test_compiled_newest_weight_is_the_formula():
    order = np.linspace(0, 1, 1001)
    exact = 1e-3**-order * rgamma(2 - order)
    np.testing.assert_allclose(newest_mean_weight(order, 1e-3), exact, rtol=5e-15)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-4, 1e-6, 1e-8, 1e-10, 1e-12, 1e-13])
def test_tolerance_bounds_the_exponential_sum(tolerance):
    rng = np.random.default_rng(3)
    approximation = exponential_sum(tolerance)
    for order in [0.0, 1e-9, 0.999, 1 - 1e-9, 1.0, *rng.uniform(0, 1, 40)]:
        span, shortest = 10 ** rng.uniform(-3, 6), 10 ** rng.uniform(-14, -1)
        lags = span * np.append(shortest ** rng.uniform(0, 1, 200), [shortest, 1.0])
        count = approximation.count(shortest)
        weights = mode_weights(np.array([order]), np.ones(1), approximation.table, span, count)
        values = np.exp(-np.outer(lags, approximation.rates(count) / span)) @ weights
        np.testing.assert_allclose(values, kernel(order, lags), rtol=tolerance)


@pytest.mark.parametrize("tolerance", [1e-4, 1e-8, 1e-11])
def test_tolerance_bounds_the_taylor_expansion(tolerance):
    rng = np.random.default_rng(4)
    for _ in range(10):
        low, high = np.sort(rng.uniform(0, 0.95, 2))
        steps = int(rng.integers(2, 3000))
        terms, centre = expansion_terms((low, high), steps, tolerance), (low + high) / 2
        orders, lags = np.linspace(low, high, 7), np.arange(1, steps)
        factors = order_factors(orders, centre, 0.1 * steps**0.5, terms)
        expanded = factors.T @ lag_factors(centre, terms, steps, unit=steps**0.5)
        exact = mean_weight(orders[:, None], 0.1 * lags, 0.1)
        np.testing.assert_allclose(expanded[:, 1:], exact, rtol=tolerance)


def test_constant_order_needs_one_term():
    assert expansion_terms((0.4, 0.4), 10**6, 1e-13) == 1
