import jax
import jax.numpy as jnp
import numpy as np
import pytest
import QuantLib as ql
from hypothesis import given, strategies as st
from scipy.interpolate import CubicSpline
from scipy.stats import norm, qmc

from xvajax.numerics import _sobol
from xvajax.numerics._arrays import pad, size_class
from xvajax.numerics._draws import _bridge, nearest_paths, sobol_normals
from xvajax.numerics._interpolation import knot_values, log_discount_weights
from xvajax.numerics._kinks import Kink, decay_integral, positive_part, safe_divide, safe_sqrt, step
from xvajax.numerics._polynomials import polynomial
from xvajax.numerics._roots import find_root, nan_unless
from xvajax.numerics._statistics import quantile

NORMALS = norm.ppf((np.arange(20000) + 0.5) / 20000)


def root_of(power, target):
    root, met = find_root(lambda x: x**power - target, jnp.ones(1), max_step=1.0)
    return nan_unless(met, root)[0]


def test_a_root_has_the_derivatives_of_its_closed_form():
    assert root_of(3, 8.0) == pytest.approx(2, abs=1e-14)
    assert jax.grad(root_of, 1)(3, 8.0) == pytest.approx(1 / 12, rel=1e-12)
    assert jax.hessian(root_of, 1)(3, 8.0) == pytest.approx(-2 / 9 * 8 ** (-5 / 3), rel=1e-12)


def test_no_root_gives_nan_in_value_and_gradient():
    assert np.isnan(jax.jit(jax.value_and_grad(lambda target: root_of(2, target)))(-3.0)).all()


def test_the_second_derivative_of_a_kink_is_the_density():
    def call(mean):
        return positive_part(mean + 2 * NORMALS).mean()

    assert jax.grad(call)(0.5) == pytest.approx(norm.cdf(0.25), abs=1e-4)
    assert jax.hessian(call)(0.5) == pytest.approx(norm.pdf(0.25) / 2, rel=0.01)
    assert jax.grad(lambda mean: step(mean + 2 * NORMALS).mean())(0.5) == pytest.approx(norm.pdf(0.25) / 2, rel=0.01)


@pytest.mark.parametrize("level", [0.0, 1e-12, 0.1])
@pytest.mark.parametrize("function", [positive_part, Kink().positive_part])
def test_paths_that_agree_have_no_density(function, level):
    assert jax.hessian(lambda x: function(x * jnp.ones(7)).mean())(level) == 0


def option(price, strike, deviation=0.5):
    """Bachelier's call."""
    gain = (price - strike) / deviation
    return deviation * (gain * jax.scipy.stats.norm.cdf(gain) + jax.scipy.stats.norm.pdf(gain))


# Each gives a netting set's value and its collateral, from a price and that at the last margin call.
NETTING_SETS = {
    "a forward": lambda price, _: (price - 0.5, 0.0),
    "a bought option": lambda price, _: (option(price, 0), 0.0),
    "with a tiny forward": lambda price, _: (option(price, 0) + 0.002 * price, 0.0),
    "with a small forward": lambda price, _: (option(price, 0) + 0.05 * price, 0.0),
    "expired and not paid": lambda price, _: (positive_part(price), 0.0),
    "knocked out on half the paths": lambda price, _: (option(price, 0) * (np.arange(len(price)) % 2), 0.0),
    "a risk reversal": lambda price, _: (option(price, 1) - option(-price, 0.8), 0.0),
    "collateralised": lambda price, before: (option(price, 0), option(before, 0, 0.29**0.5)),
}


@pytest.mark.parametrize("name", NETTING_SETS)
def test_a_value_that_piles_up_beside_zero_has_the_gamma_of_bumps(name):
    """Both exposures are within 1% of the larger gamma. The plain kernel misses all but the forward by more."""
    before, move = norm.ppf(qmc.Sobol(2, seed=0).random(2**16)).T

    def exposures(spot):
        value, held = NETTING_SETS[name](spot + before + 0.2 * move, spot + before)
        kink = Kink().fitted(value, jnp.abs(held))
        return jnp.stack([kink.positive_part(side * (value - held)).mean() for side in (1, -1)])

    def both(spot):
        down, middle, up = jax.vmap(exposures)(spot + np.array([-0.1, 0, 0.1]))
        return jax.jacfwd(jax.jacfwd(exposures))(spot), (down - 2 * middle + up) / 0.1**2

    gamma, bumped = jax.jit(both)(0.3)
    np.testing.assert_allclose(gamma, bumped, atol=0.01 * np.abs(bumped).max())


def test_singular_points_have_finite_derivatives():
    assert jax.grad(safe_sqrt)(0.0) == 0
    assert jax.grad(safe_divide, (0, 1))(1.0, 0.0) == (0, 0)
    assert jax.grad(decay_integral)(0.0, 3.0) == pytest.approx(-4.5)
    for rate in (3.3e-4, 3.4e-4, -0.02, 0.5):
        assert decay_integral(rate, 3.0) == pytest.approx(-np.expm1(-3 * rate) / rate, rel=1e-14)


def test_a_polynomial_differentiates_as_numpy_evaluates_it():
    coefficients, x = np.array([0.5, -1.0, 2.0, 3.0]), np.array([0.0, 0.3, -2.0])
    ours, plain = (
        jax.jit(jax.hessian(lambda c, x, f=f: jnp.sum(f(c, x) ** 2), (0, 1)))(coefficients, x)
        for f in (polynomial, lambda c, x: jnp.polyval(c[::-1], x))
    )
    jax.tree.map(np.testing.assert_allclose, ours, plain)


def test_the_bridge_is_a_rotation_on_any_grid():
    times = np.array([0.1, 0.15, 1.0, 1.25, 4.0, 4.01, 9.0])
    matrix = _bridge(times, np.eye(7)[:, None, :])[:, 0]
    np.testing.assert_allclose(matrix @ matrix.T, np.eye(7), atol=1e-12)


def test_an_option_at_the_money_has_no_volga():
    volga = jax.grad(jax.grad(lambda deviation: positive_part(deviation * NORMALS).mean()))(1.0)
    assert abs(volga) < 1e-3 * norm.pdf(0) * 3


def test_a_later_days_normals_are_independent_and_the_same_if_no_time_has_passed():
    times = np.array([0.01, 0.04, 0.5, 1.0])
    mix = nearest_paths(times, np.array([0.005, 0.02, 0.04, 0.48, 0.98]), 0.02)
    np.testing.assert_allclose(mix @ mix.T, np.eye(5), atol=1e-12)
    np.testing.assert_allclose(nearest_paths(times, times, 0.0), np.eye(4, 8), atol=1e-9)


@pytest.mark.parametrize("has_table", [True, False])
@pytest.mark.parametrize(
    ("dimensions", "points"),
    [(1, range(1)), (600, range(100)), (40, range(2**18 - 3, 2**18 + 3)), (2000, range(5, 8))],
)
def test_sobol_points_are_scipys(monkeypatch, tmp_path, has_table, dimensions, points):
    assert _sobol._TABLE.exists()
    assert qmc.Sobol.MAXDIM == _sobol.MOST_DIMENSIONS
    if not has_table:
        monkeypatch.setattr(_sobol, "_TABLE", tmp_path / "none")
    sequence = qmc.Sobol(dimensions, rng=np.random.default_rng([3, 1]))
    expected = sequence.fast_forward(points.start).random(len(points)) if points.start else sequence.random(128)
    found = _sobol.sobol_points(dimensions, points, np.random.default_rng([3, 1]))
    np.testing.assert_array_equal(found.T, expected[: len(points)])


def test_sobol_stratifies_the_end_of_the_path():
    ends = sobol_normals(np.arange(1.0, 17), 2, range(256), [3]).sum(axis=0) / 4
    for factor in ends:
        np.testing.assert_array_equal(np.sort((norm.cdf(factor) * 256).astype(int)), np.arange(256))


@pytest.mark.parametrize("level", [0.001, 0.5, 0.95, 0.999])
def test_quantiles_are_numpys(level):
    values = np.maximum(np.random.default_rng(0).normal(size=(3, 1000)) * [[1], [1e9], [0]], 0)
    np.testing.assert_array_equal(
        quantile(values.copy(), level), np.quantile(values, level, axis=1, method="inverted_cdf")
    )


@given(st.integers(1, 10**7))
def test_a_size_class_wastes_at_most_a_quarter(count):
    assert count <= size_class(count) <= 1.25 * count
    assert size_class(size_class(count)) == size_class(count)


PILLARS, ZEROS = np.array([30, 365, 1100, 3650]), np.array([0.01, -0.004, 0.02, 0.031])
DAYS = np.array([0, 10, 30, 200, 1100, 2000, 3650, 6000])


def interpolated(method, count=4):
    weights = log_discount_weights(PILLARS[:count] / 365, DAYS / 365, method)
    return weights @ knot_values(PILLARS[:count] / 365, method) @ ZEROS[:count]


def test_linear_interpolations_are_quantlibs():
    today = ql.Date(15, 10, 2025)
    dates, time = [today + int(n) for n in (0, *PILLARS)], ql.Actual365Fixed()
    curves = {
        "log-linear": ql.DiscountCurve(dates, [1, *np.exp(-ZEROS * PILLARS / 365)], time),
        "linear-zero": ql.ZeroCurve(dates, [ZEROS[0], *ZEROS], time),
    }
    for method, curve in curves.items():
        np.testing.assert_allclose(
            np.exp(interpolated(method)), [curve.discount(n / 365, True) for n in DAYS], rtol=1e-12
        )


def test_the_cubic_is_scipys_natural_spline_and_then_has_a_flat_forward():
    spline = CubicSpline([0, *PILLARS / 365], [0, *-ZEROS * PILLARS / 365], bc_type="natural")
    expected = [*spline(DAYS[:-1] / 365), spline(10) + spline(10, 1) * (6000 / 365 - 10)]
    np.testing.assert_allclose(interpolated("log-cubic"), expected, atol=1e-14)


@pytest.mark.parametrize("method", ["log-linear", "linear-zero", "log-cubic"])
def test_one_pillar_gives_a_flat_curve(method):
    np.testing.assert_allclose(interpolated(method, 1), -0.01 * DAYS / 365, atol=1e-14)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_two_derivatives_of_a_quotient_and_a_root_are_finite_at_any_size(dtype):
    sizes = np.geomspace(np.finfo(dtype).tiny, 1, 200, dtype=dtype)
    for function in (lambda x: safe_divide(x, 2 * x), safe_sqrt):
        assert np.isfinite([jax.vmap(one)(sizes) for one in (jax.grad(function), jax.hessian(function))]).all()
    assert safe_divide(dtype(1e-9), dtype(2e-9)) == 0.5


@pytest.mark.parametrize(("axis", "fill"), [(0, 0), (1, -0.0), (-1, np.inf), (0, 3)])
def test_a_large_array_is_padded_where_a_program_can_read_it_in_place(axis, fill):
    values, widths = np.arange(12_000.0).reshape(120, 100).T, [(0, 0), (0, 0)]
    widths[axis] = 0, 128 - values.shape[axis]
    padded = pad(values, 128, fill, axis)
    assert padded.tobytes() == np.pad(values, widths, constant_values=fill).tobytes()
    assert (padded.shape[axis], padded.ctypes.data % 64, padded.flags.c_contiguous) == (128, 0, True)
