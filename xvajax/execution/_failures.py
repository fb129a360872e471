"""Traces a failed calibration to the quote at fault."""

from collections.abc import Mapping, Sequence
from itertools import islice

import jax
import numpy as np

from xvajax._errors import InputError
from xvajax.calibration import LEAST, MOST
from xvajax.curves import NO_DISCOUNT_FACTOR, NO_HAZARD_RATE, unmet_credit_quote, unmet_rate_quote
from xvajax.job import Job
from xvajax.market import PAR_RATES, curves_of, outliers
from xvajax.models import NO_MEAN
from xvajax.numerics import Array
from xvajax.pipeline import CreditPlan, MarketFit, market_implied_program
from xvajax.pricers import BookValues
from xvajax.resolve import Batch, Resolved
from xvajax.simulation import MOST_TERMS


def _unfit(resolved: Resolved, quotes: np.ndarray, position: int | Array, problem: str) -> InputError:
    return InputError(f"{quotes[position]:g} cannot be fitted: {problem}", resolved.quotes.rows[position].where)


def check_market(resolved: Resolved, quotes: np.ndarray, fit: MarketFit) -> None:
    """Refuse the first curve, correlation or volatility quote that was not met, or a mistyped quote that caused it."""
    try:
        _check_met(resolved, quotes, fit)
    except InputError as error:
        raise _likely_cause(resolved, quotes, error) from None


def _likely_cause(resolved: Resolved, quotes: np.ndarray, error: InputError) -> InputError:
    """Return an error that blames an outlier which the failed quote is built on, or else `error` itself.

    A quote fails if one that it is built on is out of line: an earlier one on its curve, or a rate under it.
    """
    rows = resolved.quotes.rows
    failed = next((position for position, quote in enumerate(rows) if quote.where == error.where), None)
    curves = curves_of(resolved.quotes, quotes, resolved.job.as_of)
    # Of two quotes that disagree, either may be the slip.
    suspects = [position for position, beside in outliers(resolved.quotes, list(curves.values())) if len(beside) > 1]
    if failed is None or failed in suspects or rows[failed].kind == "correlation":
        return error
    for quote, value in ((rows[position], quotes[position]) for position in suspects):
        is_beneath = quote.kind in PAR_RATES and quote.parts[0][:3] in str(rows[failed].parts[0])
        if is_beneath or (quote.kind, quote.parts[0]) == (rows[failed].kind, rows[failed].parts[0]):
            problem = f"{value:g} is out of line with the quotes beside it; look for a slipped digit or unit"
            return InputError(f"{problem}. After it, {rows[failed].quote}: {error.problem}", quote.where)
    return error


def _check_met(resolved: Resolved, quotes: np.ndarray, fit: MarketFit) -> None:
    fit, system = jax.device_get(fit), resolved.model.system
    if not fit.curves_met.all():
        raise _unfit(resolved, quotes, unmet_rate_quote(resolved.curves, quotes), NO_DISCOUNT_FACTOR)
    met = {name: report["met"] for name, report in fit.reports.items()}
    if not met["correlation"]:
        raise _invalid_correlation(resolved, quotes)
    rows = resolved.quotes.rows
    for position, problem in system.cubes.unfit(fit.reports, rows, met=False):
        # A cap that is too dear puts a longer one out of reach, and may show itself across the strikes.
        others = (f"{rows[n].quote} {what}" for n, what in system.cubes.arbitrages(fit.reports, rows) if n != position)
        raise _unfit(resolved, quotes, position, ". Also, ".join([problem, *islice(others, 1)]))
    # In the order of the calibration, since a failure spoils what follows it.
    stages: dict[str, float] = {name: model_fit.stage for name, model_fit in system.fits.items()}
    stages |= {name: 1.5 if name == "prices" else -1 for name in system.options}
    for name in sorted(stages, key=lambda name: stages[name]):
        if name in system.fits and not np.all(met[name]):
            raise system.fits[name].failure(fit.reports[name], quotes, resolved.quotes.rows)
        for position in system.options[name].quote[~met[name]] if name in system.options else ():
            least = float(market_implied_program(resolved.market_plan, quotes, fit)[position])
            problem = "no volatility of the model reaches it; check it, its shift if any, and the mean reversion"
            if least > quotes[position]:
                problem = (
                    f"with no volatility since the previous expiry the model already gives {least:.6g}, a residual "
                    f"of {least - quotes[position]:.3g}; raise it, or lower the earlier ones"
                )
            raise _unfit(resolved, quotes, position, problem)
    for currency in np.flatnonzero(~met.get("reversion", np.True_)):
        key = f"models.rates.{resolved.model.drivers.currencies[currency]}.mean_reversion"
        problem = f"has no best fit from {LEAST:g} to {MOST:g}; check the options' quotes, or give a number"
        raise InputError(problem, resolved.job.where, key)


def check_credit(resolved: Resolved, plan: CreditPlan, quotes: np.ndarray, levels: Array, met: Array) -> None:
    """Refuse the first CDS quote that the shorter ones leave no hazard rate for."""
    for position in np.asarray(plan.proxies.peers) if plan.proxies else ():
        if quotes[position] <= 0:
            raise _unfit(resolved, quotes, position, "a cross-sectional fit takes its logarithm; give a spread above 0")
    for netting_set, party in np.argwhere(~np.asarray(met).all(axis=-1)):
        curve = jax.tree.map(lambda rows, name=(netting_set, party): np.asarray(rows)[name], plan.curves)
        position = unmet_credit_quote(curve, plan.own_quotes(quotes)[netting_set, party], plan.contracts, levels)
        if position >= len(quotes):
            name = resolved.credit.names[np.flatnonzero(resolved.credit.curves.quote[:, 0] == curve.quote[0])[0]]
            where = next(row.where for row in resolved.job.counterparties if row.counterparty == name)
            problem = "gives spreads that no hazard rates of 0 or more reprice; check it, and beta"
            raise InputError(problem, where, "proxy")
        raise _likely_cause(resolved, quotes, _unfit(resolved, quotes, position, NO_HAZARD_RATE))


def check_dependence(resolved: Resolved, quotes: np.ndarray, barriers_met: Sequence[bool]) -> None:
    """Refuse a barrier that was not found, and correlations of an intensity that the market's own leave no room for."""
    plan, wrong_way, sets = resolved.credit_plan.dependence, resolved.setup.wrong_way, resolved.layout.agreements
    assert plan
    firms = [(is_bank, int(n)) for is_bank, of_party in enumerate(plan.firms) for _, n in of_party]
    names = [resolved.job.bank if is_bank else sets[n].counterparty for is_bank, n in firms]
    for name in (name for name, met in zip(names, barriers_met, strict=True) if not met):
        problem = f"no barrier gives the name's survival curve, or the loading {NO_MEAN}"
        raise InputError(problem, resolved.job.where, f"models.credit.{name}")
    if not wrong_way.positions("credit_correlation"):
        return
    matrix = np.asarray(resolved.model.system.correlations.matrix(quotes)[0])
    for name in wrong_way.parties:
        positions = wrong_way.table("credit_correlation", [name])[:, 0]
        driver, sign = wrong_way.factors("credit_correlation", [name])
        quoted = sign[0] * quotes[positions]
        correlations = np.bincount(driver[0], quoted, len(matrix))
        share = correlations @ np.linalg.solve(matrix + 1e-10 * np.eye(len(correlations)), correlations)
        if share > 1 + 1e-6:
            problem = f"with the market's correlations, those of {name!r} explain {share:.0%} of its variance"
            raise InputError(f"{problem}; lower them", resolved.quotes.rows[positions[np.argmax(np.abs(quoted))]].where)


def check_notes(resolved: Resolved, batch: Batch, notes: BookValues) -> None:
    """Refuse a series that is too short for the calibrated volatility, and an option with no value or a wrong one."""
    for currency in np.flatnonzero(~notes.accurate):
        name = resolved.model.drivers.currencies[currency]
        remedy = f'raise it (up to {MOST_TERMS}), or set valuer = "plain"'
        problem = f"is too few for the volatility of {name} rates; {remedy}"
        raise InputError(problem, resolved.job.where, "simulation.terms")
    for kind in notes.options:
        for trade in batch.trades[kind.trade[~np.isfinite(kind.value)]]:
            problem = "has no finite value; look for a division by 0 in its payoff, or an extreme volatility"
            raise InputError(problem, resolved.portfolio.trades[trade].where)
        for trade in kind.trade[~kind.market.met] if kind.market else ():
            assert kind.market
            miss = np.sum((kind.value - kind.market.value)[(kind.trade == trade) & kind.market.is_quoted])
            problem = (
                f"the model misses its market value by {miss:,.2f} {resolved.job.currency}, whatever its own volatility"
                '; check that its rate has a volatility and its smile no arbitrage, or set rate_options = "model" under'
                " [models]"
            )
            raise InputError(problem, resolved.portfolio.trades[batch.trades[trade]].where)


def check_signs(job: Job, xva: Mapping[str, np.ndarray]) -> None:
    """Refuse an intensity that is so often below 0 that a netting set's loss on default comes out as a gain."""
    for metric, sign in (("cva", 1), ("dva", -1)):
        for number in np.flatnonzero(sign * xva[metric][:-1] < -0.01) if metric in xva else ():
            if (name := job.netting_sets[number].counterparty if sign > 0 else job.bank) in job.models.credit:
                problem = f"its intensity is so often below 0 that {metric} changes sign; lower its level or volatility"
                raise InputError(problem, job.where, f"models.credit.{name}")


def check_margin(resolved: Resolved, today: Mapping[str, np.ndarray]) -> None:
    """Refuse a netting set's reported initial margin if the model has no margin `today` that could be scaled to it."""
    for number, terms in enumerate(resolved.job.netting_sets):
        for key in ("margin_received", "margin_posted"):
            if (getattr(terms, key) or 0) > (terms.initial_margin_threshold or 0) and not today[key][number]:
                problem = "cannot be scaled to, since the trades need no margin today; remove it"
                raise InputError(problem, terms.where, key)


def _invalid_correlation(resolved: Resolved, quotes: np.ndarray) -> InputError:
    correlations = resolved.model.system.correlations
    matrix = np.asarray(correlations.quoted(quotes))
    values, vectors = np.linalg.eigh(matrix)
    blame = np.outer(vectors[:, 0], vectors[:, 0]) * matrix * np.abs(correlations.sign)
    worst = [np.ravel(correlations.quote)[entry] for entry in np.argsort(blame, axis=None) if blame.flat[entry] < 0]
    if not worst:
        problem = "the history gives no valid matrix; give more dates"
        raise InputError(problem, resolved.job.where, "models.correlations")
    first, *others = (resolved.quotes.rows[position] for position in list(dict.fromkeys(worst))[:3])
    names = " and ".join(quote.quote for quote in others) or "the history"
    problem = f"{quotes[worst[0]]:g} is impossible together with {names}: the matrix has the eigenvalue {values[0]:.3g}"
    return InputError(f"{problem}; change them, or set repair_correlation = true under [models]", first.where)
