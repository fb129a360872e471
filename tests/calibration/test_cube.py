"""The cube of swaptions and the stripper of caplets, as pure functions. All the quotes here are synthetic."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import QuantLib as ql
from scipy.optimize import brentq, least_squares
from scipy.stats import norm

from tests.support import ql_today
from xvajax import InputError, InputWarning
from xvajax.calibration import sabr_cube, strip_caplets
from xvajax.calibration._sabr import Sabr

OFFSETS = np.array([-200, -100, -50, -25, 0, 25, 50, 100, 200]) * 1e-4
# QuantLib's formula needs a shifted rate above 0. With no beta, one as large as this leaves no trace.
FAR_SHIFT = 1e3
# Each expiry and tenor's forward, α, ν, ρ and quoted offsets: whole smiles, two strikes, one side, one strike and none.
POINTS = {
    (1.0, 5.0): (-0.004, 0.004, 0.45, 0.3, OFFSETS),
    (1.0, 10.0): (0.002, 0.005, 0.4, 0.2, OFFSETS[[1, 4, 7]]),
    (2.0, 7.0): (0.006, 0.0055, 0.35, 0.1, OFFSETS[[4]]),
    (5.0, 5.0): (0.012, 0.0065, 0.3, -0.2, OFFSETS[4:]),
    (5.0, 10.0): (0.015, 0.006, 0.25, 0.0, OFFSETS[[3, 4]]),
    (20.0, 10.0): (0.02, 0.005, 0.2, 0.4, OFFSETS),
}


def quantlib_sabr(strikes, forward, expiry, alpha, nu, rho, beta=0.0, shift=FAR_SHIFT):
    terms = forward, expiry, alpha, beta, nu, rho, shift, ql.Normal
    return np.array([ql.shiftedSabrVolatility(strike, *terms) for strike in strikes])


def call(forward, strike, deviation):
    d = (forward - strike) / deviation
    return deviation * (d * norm.cdf(d) + norm.pdf(d))


EXPIRY, TENOR, OFFSET, FORWARD, QUOTED = np.transpose(
    [
        (*point, offset, forward, quantlib_sabr([forward + offset], forward, point[0], *model)[0])
        for point, (forward, *model, offsets) in POINTS.items()
        for offset in offsets
    ]
)
NOISY = QUOTED * (1 + 0.001 * np.sin(7.0 * np.arange(len(QUOTED))))
read = jax.jit(lambda cube, *place: cube.normal_volatility(*place))


def cube_of(quoted, forward=FORWARD, **settings):
    return sabr_cube(EXPIRY, TENOR, OFFSET, forward, quoted, **settings)


def changed(quoted, number, factor):
    return quoted * np.where(np.arange(len(quoted)) == number, factor, 1.0)


@pytest.mark.parametrize(("beta", "shift", "alpha"), [(0.0, FAR_SHIFT, 0.007), (0.5, 0.03, 0.03), (1.0, 0.02, 0.15)])
def test_the_formula_is_quantlibs(beta, shift, alpha):
    expiry, nu, rho, offsets = 7.0, 0.35, -0.3, np.append(OFFSETS, 1e-5)
    model = Sabr(0.025, expiry, alpha, rho * nu * expiry**0.5, (1 - rho**2) * nu**2 * expiry, beta, shift)
    expected = quantlib_sabr(0.025 + offsets, 0.025, expiry, alpha, nu, rho, beta, shift)
    np.testing.assert_allclose(jax.jit(Sabr.volatility)(model, offsets), expected, rtol=1e-8)


def test_the_fit_recovers_sabr_and_reads_it_between_the_strikes():
    cube = cube_of(QUOTED)
    fitted = cube.sabr()
    assert list(zip(fitted["expiry"].tolist(), fitted["tenor"].tolist(), strict=True)) == [
        point for point, terms in POINTS.items() if len(terms[-1]) > 1
    ]
    for number, point in ((0, (1.0, 5.0)), (1, (1.0, 10.0)), (2, (5.0, 5.0)), (4, (20.0, 10.0))):
        forward, *model, offsets = POINTS[point]
        np.testing.assert_allclose([fitted[name][number] for name in ("alpha", "nu", "rho")], model, rtol=5e-3)
        strikes = forward + np.linspace(offsets[0], offsets[-1], len(QUOTED))
        expected = quantlib_sabr(strikes, forward, point[0], *model)
        np.testing.assert_allclose(read(cube, *np.broadcast_arrays(*point, forward, strikes)), expected, atol=1e-7)


def test_noisy_quotes_come_back_exactly_from_the_best_fit():
    cube, own = cube_of(NOISY), np.s_[: len(OFFSETS)]
    np.testing.assert_allclose(read(cube, EXPIRY, TENOR, FORWARD, FORWARD + OFFSET), NOISY, rtol=1e-11)

    def errors(x):
        def smile(alpha):
            return quantlib_sabr(FORWARD[0] + OFFSETS, FORWARD[0], 1.0, alpha, *x)

        return 1e4 * (smile(brentq(lambda alpha: smile(alpha)[4] - NOISY[4], 1e-3, 0.01, xtol=1e-15)) - NOISY[own])

    best = least_squares(errors, [0.3, 0.0], diff_step=1e-4).x
    np.testing.assert_allclose([cube.sabr()[name][0] for name in ("nu", "rho")], best, rtol=1e-4)


def test_at_the_money_is_linear_in_each_expirys_own_tenors_and_then_in_expiry():
    at = {(e, t): level for e, t, offset, level in zip(EXPIRY, TENOR, OFFSET, NOISY, strict=True) if not offset}
    cases = {
        (1.0, 6.0): 0.8 * at[1, 5] + 0.2 * at[1, 10],
        (2.0, 30.0): at[2, 7],
        (3.0, 10.0): (2 * at[2, 7] + at[5, 10]) / 3,
        (0.0, 1.0): at[1, 5],
        (40.0, 2.0): at[20, 10],
    }
    expiry, tenor, expected = np.resize([(*place, level) for place, level in cases.items()], (len(QUOTED), 3)).T
    np.testing.assert_allclose(read(cube_of(NOISY), expiry, tenor, FORWARD, FORWARD), expected, rtol=1e-12)


@pytest.mark.parametrize(
    "quoted", [QUOTED, 0.007 + 0 * OFFSET, 0.007 + 0.07 * OFFSET], ids=["sabr", "flat", "straight"]
)
def test_the_wings_level_off_and_have_a_density(quoted):
    expiry = np.array([0.1, 1, 3, 5, 12, 20, 50])[:, None]
    offset = np.append(np.linspace(-20, 20, 801), [-1e3, 1e3]) * 0.006 * expiry**0.5
    volatility = np.asarray(read(cube_of(quoted), expiry, 8.0, 0.0, offset))
    assert volatility.min() > 0.002 and volatility.max() < 0.02
    prices, strikes = call(0.0, offset, volatility * expiry**0.5)[:, :-2], offset[:, :-2]
    chances = np.diff(prices, 2) / np.diff(strikes)[:, 1:]
    assert chances.min() > -1e-12
    np.testing.assert_allclose(chances.sum(axis=1), 1.0, atol=1e-6)


@pytest.mark.parametrize(
    ("number", "factor", "words"),
    [
        (5, 1.3, "1Yx5Y swaption at \\+25bp: allows arbitrage with .* at \\+0bp and .* at \\+50bp: a butterfly"),
        (8, 2.5, "1Yx5Y swaption at \\+200bp: allows arbitrage with .* at \\+100bp: a call spread"),
        (0, 2.5, "1Yx5Y swaption at -200bp: allows arbitrage with .* at -100bp: a put spread"),
    ],
)
def test_an_arbitrage_is_named_and_its_quote_still_returned(number, factor, words):
    with warnings.catch_warnings(action="error"):
        cube_of(NOISY)
    with pytest.warns(InputWarning, match=words) as caught:
        cube = cube_of(quoted := changed(QUOTED, number, factor))
    assert len(caught) == 1
    np.testing.assert_allclose(read(cube, EXPIRY, TENOR, FORWARD, FORWARD + OFFSET), quoted, rtol=1e-11)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((5, 10, [0.01], 0.03, 0.007), "at \\+100bp: has no quote at the money"),
        ((5, 10, [0, 0], 0.03, 0.007), "quoted twice"),
        ((5, 10, [0, 0.01], 0.03, [0.007, -0.0002]), "volatility: has -0.0002"),
        ((5, 10, [0, 0.01], 0.03, [0.007] * 3), "do not broadcast"),
        ((5, 10, [], 0.03, 0.007), "no quotes"),
    ],
)
def test_bad_swaption_quotes_are_refused(arguments, words):
    with pytest.raises(InputError, match=words):
        sabr_cube(*arguments)


@pytest.mark.validation
def test_shifted_sabr_on_lognormal_quotes_is_quantlibs_fit_and_is_finite_below_the_shift():
    forward, expiry, model, settings = 0.004, 5.0, (0.035, 0.35, -0.1), {"beta": 0.5, "lognormal_shift": 0.02}
    strikes, root = forward + OFFSETS, expiry**0.5
    normal = quantlib_sabr(strikes, forward, expiry, *model, 0.5, 0.03)
    prices = zip(strikes, call(forward, strikes, normal * root), strict=True)
    black = [ql.blackFormulaImpliedStdDev(1, k, forward, price, 1.0, 0.02, 0.5, 1e-13) / root for k, price in prices]
    cube = sabr_cube(expiry, 10, OFFSETS, forward, black, **settings)
    quantlib = ql.SABRInterpolation(
        *(list(strikes), list(normal), expiry, forward, 0.03, 0.5, 0.3, 0.0, False, True, False, False, False),
        *(ql.EndCriteria(5000, 100, 1e-14, 1e-14, 1e-14), ql.LevenbergMarquardt(), 1e-9, False, 50, 0.03, ql.Normal),
    )
    fitted = [cube.sabr()[name][0] for name in ("alpha", "nu", "rho")]
    np.testing.assert_allclose(fitted, [quantlib.alpha(), quantlib.nu(), quantlib.rho()], rtol=1e-3)
    between = np.linspace(strikes[0], strikes[-1], 23)
    volatility = read(cube, expiry, 10.0, forward, np.append(between, [-0.03, -0.05, -1.0, 1.0]))
    np.testing.assert_allclose(volatility[:23], [quantlib(strike) for strike in between], atol=1e-7)
    assert volatility.min() > 0.002 and volatility.max() < 0.03
    with pytest.raises(InputError, match=r"at -200bp: .* of -2\.100% has no lognormal volatility"):
        sabr_cube(expiry, 10, OFFSETS, -0.001, black, **settings)
    with pytest.raises(InputError, match=r"at -200bp: .* not above minus SABR's shift of 3\.000%"):
        sabr_cube(expiry, 10, OFFSETS, -0.011, np.array(black) / 3, **settings | {"lognormal_shift": 0.1})


# Ten years of half-yearly caplets on a curve that rises through 0, and caps whose strikes have holes.
YEARS = 0.5 * np.arange(1, 20)
RATES, UNITS = 0.02 - 0.027 * np.exp(-YEARS / 4), 0.5 * np.exp(-0.01 * YEARS)
CAPS = {1: [np.nan], 3: [np.nan, -0.01, 0.0, 0.01], 5: [np.nan], 9: [-0.01, 0.0, 0.01, 0.03], 13: [0.0, 0.03, np.nan]}
COUNT, STRIKE = np.transpose(
    [(count, strike) for count, strikes in (CAPS | {19: [np.nan]}).items() for strike in strikes]
)
PARS = np.cumsum(RATES * UNITS) / np.cumsum(UNITS)
STRUCK = np.where(np.isnan(STRIKE), PARS[COUNT.astype(int) - 1], STRIKE)


def flat_volatilities(caplets):
    """Return each cap's flat volatility, from its caplets' [cap, period]."""

    def flat(count, strike, own):
        def price(volatility):
            return (UNITS * call(RATES, strike, volatility * YEARS**0.5))[: int(count)].sum()

        return brentq(lambda level: price(level) - price(own), 1e-4, 0.05, xtol=1e-16)

    return np.array(list(map(flat, COUNT, STRUCK, np.asarray(caplets))))


FLAT = flat_volatilities((0.007 - 0.003 * np.exp(-YEARS / 2)) * (1 + 4 * STRUCK + 150 * STRUCK**2)[:, None])


def surface_of(quoted, rates=RATES):
    return strip_caplets(YEARS, rates, UNITS, COUNT, STRIKE, quoted)


def test_stripped_caplets_reprice_every_cap_and_level_off():
    with warnings.catch_warnings(action="error"):
        surface = surface_of(FLAT)
    np.testing.assert_allclose(flat_volatilities(read(surface, YEARS, RATES, STRUCK[:, None])), FLAT, rtol=1e-9)
    far = read(surface, 3 * YEARS - 1.5, RATES, np.sinh(np.linspace(-6, 6, len(FLAT)))[:, None] / 50)
    assert far.min() > 0.003 and far.max() < 0.02


@pytest.mark.parametrize(
    ("number", "factor", "words"),
    [
        (11, 0.5, "13 caplets at 3%: .* the forward cap from the cap of 9 caplets at 3% is worth -"),
        (10, 0.6, "13 caplets at 0%: .* the forward floor from the cap of 9 caplets at 0% is worth -"),
        (13, 0.4, "19 caplets at the money: .* would need under 10% .* is about \\d+.*% too high"),
    ],
)
def test_a_cap_that_no_caplets_reach_is_named(number, factor, words):
    with pytest.raises(InputError, match=words):
        surface_of(changed(FLAT, number, factor))


def test_an_arbitrage_between_caps_of_one_length_is_named():
    with pytest.warns(InputWarning, match="3 caplets at the money: allows arbitrage with the cap of 3 caplets at 0%"):
        surface_of(changed(FLAT, 1, 1.4))


@pytest.mark.validation
def test_the_stripper_is_quantlibs():
    today, days = ql_today(), ql.Actual365Fixed()
    curve = ql.YieldTermStructureHandle(ql.ZeroCurve([today, today + 3650], [-0.003, 0.02], days))
    index, strikes, months = ql.Euribor6M(curve), np.array([-0.005, 0.0, 0.01, 0.02]), np.arange(12, 66, 6)
    flat = (0.008 - 0.002 * np.exp(-months / 30))[:, None] * (1 + 3 * strikes + 200 * strikes**2)
    tenors = [ql.Period(int(count), ql.Months) for count in months]
    quotes = ql.CapFloorTermVolSurface(0, ql.TARGET(), ql.ModifiedFollowing, tenors, list(strikes), flat.tolist(), days)
    stripper = ql.OptionletStripper1(quotes, index, ql.nullDouble(), 1e-12, 100, curve, ql.Normal)
    cap = ql.MakeCapFloor(ql.CapFloor.Cap, tenors[-1], index, 0.0, ql.Period(0, ql.Days))
    coupons = list(map(ql.as_coupon, cap.floatingLeg()))
    years, rates = np.array(stripper.optionletFixingTimes()), np.array(stripper.atmOptionletRates())
    units = [coupon.accrualPeriod() * curve.discount(coupon.date()) for coupon in coupons]
    surface = strip_caplets(years, rates, units, (months // 6 - 1)[:, None], strikes, flat)
    expected = [stripper.optionletVolatilities(number) for number in range(len(months))]
    np.testing.assert_allclose(read(surface, years[:, None], rates[:, None], strikes), expected, atol=1e-8)


def test_the_stripper_takes_one_reverse_derivative_after_another():
    def last(quoted):
        return strip_caplets([1.0, 4.0], 0.03, 1.0, [1, 2], np.nan, quoted).normal_volatility(4.0, 0.03, 0.03)

    # At the money a price is linear in volatility, so the second caplet's is (3·flat − first) / 2.
    curvature = jax.jit(jax.jacrev(jax.grad(lambda quoted: last(quoted) ** 2 / 2)))(jnp.array([0.006, 0.007]))
    np.testing.assert_allclose(curvature, np.outer([-0.5, 1.5], [-0.5, 1.5]), rtol=1e-8)


def swaption_wing(quoted, move):
    cube = cube_of(quoted, FORWARD + move)
    return cube.normal_volatility(jnp.array([[1.0], [3.0], [30.0]]), 7.0, move, jnp.array([-0.04, -0.007, 0.013, 0.05]))


def caplet_wing(quoted, move):
    surface = surface_of(quoted, RATES + move)
    return surface.normal_volatility(jnp.array([[0.7], [3.0], [8.0]]), 0.0, jnp.array([-0.02, 0.004, 0.012, 0.05]))


@pytest.mark.sweep
@pytest.mark.parametrize(("wing", "quoted"), [(swaption_wing, NOISY), (caplet_wing, FLAT)])
def test_first_and_second_derivatives_are_those_of_bumps(wing, quoted):
    def total(x):
        return 1e4 * jnp.sum(wing(quoted + 1e-4 * x[1:], 1e-4 * x[0]))

    start, direction = np.zeros(len(quoted) + 1), np.cos(np.arange(len(quoted) + 1))
    both, step = jax.jit(lambda x: jax.jvp(jax.value_and_grad(total), (x,), (direction,))), 0.002
    (_, gradient), (_, curvature) = both(start)
    bumps = [(both(step * unit)[0][0] - both(-step * unit)[0][0]) / (2 * step) for unit in np.eye(len(start))]
    np.testing.assert_allclose(gradient, bumps, rtol=1e-4, atol=1e-5)
    bumped = (both(step * direction)[0][1] - both(-step * direction)[0][1]) / (2 * step)
    np.testing.assert_allclose(curvature, bumped, rtol=2e-3, atol=1e-4 * np.abs(bumped).max())
    if wing is caplet_wing:
        assert np.isnan(both(np.append(0, -60.0 * (np.arange(len(quoted)) == 13)))[0][0])


def test_a_lognormal_quote_at_the_money_needs_a_forward_above_its_shift():
    with pytest.raises(InputError, match="shift"):
        sabr_cube(1.0, 2.0, 0.0, -0.003, 0.3, lognormal_shift=0)
    with pytest.raises(InputError, match="shift"):
        strip_caplets([1.0, 2.0], [-0.003, 0.02], 1.0, [2], np.nan, 0.3, lognormal_shift=0)
