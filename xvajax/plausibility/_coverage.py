"""Finds curves that do not cover the life of the book, and a book with no live trade."""

from collections.abc import Iterator

import numpy as np

from xvajax._errors import InputWarning
from xvajax.conventions import currency_of, is_asset, years_between
from xvajax.market import OPTIONS, basis_curve
from xvajax.plausibility._trades import years_left
from xvajax.resolve import Resolved

# A curve of rates or prices may be extrapolated by this share of its length, and a year more.
_EXTRAPOLATION = 0.25
# Credit and volatility are seldom quoted far out. They are short only if they end before so many years, and then
# before this share of the book's life.
_USUAL_END, _LEAST_SHARE = 4.5, 0.25
_LATEST_START = 11  # years


def short_curves(resolved: Resolved) -> Iterator[InputWarning]:
    """Warn of curves of rates, prices, credit and volatility that end long before the trades on them.

    Warn too of a curve of rates whose first quote is so long that nothing shapes its first years.
    """
    as_of, rows, curves = resolved.as_of, resolved.quotes.rows, resolved.curves.curves
    needed, lives = _years_needed(resolved)

    def short(name: str, position: int, years: float, wanted: float) -> InputWarning:
        problem = f"ends {name} after {years:.1f} years, and the book needs it for {wanted:.1f}; add longer quotes"
        return InputWarning("short-curve", name, rows[position].where, problem, rows[position].value)

    # Instruments are in the order of their pillars, so `ends` keeps each curve's last, and `starts` its first.
    pillars = list(zip(resolved.curves.instruments, resolved.curves.pillars, resolved.curves.system.quote, strict=True))
    ends = {instrument.curve: (pillar, int(position)) for instrument, pillar, position in pillars}
    ends |= {name: points[-1][:2] for name, points in curves.assets.pillars.items() if not name.startswith("equity/")}
    for name, (pillar, position) in ends.items():
        if needed.get(name, 0) > (1 + _EXTRAPOLATION) * (years := float(years_between(as_of, pillar))) + 1:
            yield short(name, position, years, needed[name])

    starts = {instrument.curve: (pillar, int(position)) for instrument, pillar, position in reversed(pillars)}
    for name, (pillar, position) in starts.items():
        years, is_index = float(years_between(as_of, pillar)), name in resolved.portfolio.conventions.indices
        if is_index and needed.get(name) and years > _LATEST_START:
            problem = f"is the first quote of {name}, which is then flat for {years:.0f} years; add shorter quotes"
            yield InputWarning("short-curve", name, rows[position].where, problem, rows[position].value)

    last = dict[str, tuple[np.datetime64, int, float]]()
    for position, end in sorted(resolved.credit.pillars.items(), key=lambda pillar: pillar[1]):
        name = rows[position].parts[0]
        last[f"the credit curve of {name}"] = end, position, lives.get(name, 0.0)
    for position, end in sorted(resolved.model.expiries.items(), key=lambda expiry: expiry[1]):
        name, kind = rows[position].parts[0], rows[position].kind
        if OPTIONS[kind] != "prices":
            name, life = name[:3], needed.get(name[:3], 0.0)
        elif kind.startswith("fx"):
            # A pair's quotes are one curve, whichever way round each is written.
            name = turned if f"the volatility of {(turned := name[3:] + name[:3])}" in last else name
            life = min(needed.get(name[:3], 0.0), needed.get(name[3:], 0.0))
        else:
            life = needed.get(f"{kind.partition('_')[0]}/{name}", 0.0)
        last[f"the volatility of {name}"] = end, position, life
    for name, (end, position, life) in last.items():
        if (years := float(years_between(as_of, end))) < min(_USUAL_END, _LEAST_SHARE * (life - 1)):
            yield short(name, position, years, life)


def _years_needed(resolved: Resolved) -> tuple[dict[str, float], dict[str, float]]:
    """Return the years that the book needs: first by curve, currency and asset, and second by credit name."""
    job, curves, needed, lives = resolved.job, resolved.curves.curves, dict[str, float](), dict[str, float]()
    party = {terms.netting_set: terms.counterparty for terms in job.netting_sets}
    proxy = {name.counterparty: name.proxy for name in job.counterparties}

    def extend(known: dict[str, float], years: float, *names: object) -> None:
        for name in names:
            if isinstance(name, str) and years > known.get(name, 0.0):
                known[name] = years

    for trade in job.trades:
        terms, name, years = vars(trade), party[trade.netting_set], years_left(trade, job.as_of)
        assets = (f"{kind}/{terms['asset']}" for kind in ("equity", "commodity", "inflation") if "asset" in terms)
        extend(needed, years, terms.get("index"), *assets)
        extend(lives, years, name, proxy[name], job.bank, terms.get("reference"))
    for name, date in resolved.setup.needs.last_flows.items():
        years, currency = float(years_between(resolved.as_of, date)), currency_of(name)
        bases = map(basis_curve, curves.fx.basis.route(currency))
        extend(needed, years, name, currency, job.currency, curves.discount_index(currency), *bases)
        extend(needed, years, None if is_asset(name) else curves.discount_index(job.currency))
    return needed, lives


def no_live_trade(resolved: Resolved) -> Iterator[InputWarning]:
    """Warn if the book has no live trade, since every adjustment is then 0."""
    job = resolved.job
    if resolved.setup.needs.last_payment <= resolved.as_of and not job.cleared_trades:
        place = job.trades[0].origin.place.rpartition(", row")[0] if job.trades else ""
        finding = "every trade has matured" if job.trades else "there are no trades"
        problem = f"{finding} on {job.as_of}, so every figure is 0; check the trades' file, their dates, and as_of"
        yield InputWarning("no-live-trade", "trades", place or job.where, problem)
