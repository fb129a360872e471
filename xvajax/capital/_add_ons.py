"""The SA-CCR add-on of each netting set, projected on paths.

The rules are homogeneous in money, so they are applied to amounts that are already divided by the numeraire.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from xvajax.capital._asset_add_ons import AssetAddOns
from xvajax.capital._digitals import HALF_WIDTH, FxDigitals, within
from xvajax.capital._rate_notionals import digital_width, effective_notionals, hedging_sets_of
from xvajax.capital._rate_options import over_buckets
from xvajax.capital._rules import Rules
from xvajax.capital._sa_ccr import MarginDays, bucket_correlation, maturity_factor, option_delta
from xvajax.numerics import Array, PaddingSizes, magnitude, pad, pytree
from xvajax.pricers import LEAST_OPTIONS
from xvajax.products import FxPosition, Positions
from xvajax.simulation import Paths


class TradeNotional(NamedTuple):
    """A trade's part of one entry of `Notionals`: a field or a pricer of rate options, and an index.

    A part of `rates` is [date, bucket], and its place is a hedging set: the netting set, the currency, and its name.
    """

    trade: int
    name: str
    place: tuple
    amounts: Float[np.ndarray, "date ..."]


@pytree
class FxRows:
    """FX trades, each as the larger of two amounts of currency. Those with one foreign leg are netted beforehand."""

    hedging_set: Int[Array, " row"]
    netting_set: Int[Array, " row"]
    currency: Int[Array, "leg row"]

    def size(self, amounts: Float[Array, "leg row"], unit: Array) -> Float[Array, "row path"]:
        """Return the signed value of each row's larger leg."""
        first, second = self.worth(amounts, self.currency, unit)
        return jnp.where(jnp.abs(first) >= jnp.abs(second), first, second)

    def worth(self, amounts: Float[Array, "*leg row"], currency: Array, unit: Array) -> Float[Array, "*leg row path"]:
        """Return the value of amounts of some currencies."""
        return amounts[..., None] * unit[jnp.minimum(self.netting_set, len(unit) - 1), currency]


@pytree
class Notionals:
    """Amounts with their supervisory and maturity factors, on one date or stacked over the dates."""

    rates: Float[Array, "*date set currency"]  # the add-on in that currency, of the hedging sets without options
    buckets: Float[Array, "*date set currency bucket"] | None  # the linear trades of those with options
    rate_options: dict[str, Float[Array, "*date _option bucket"]]  # by pricer
    fx: Float[Array, "*date leg row"]
    options: Float[Array, "*date leg option"]  # on FX
    option_deviation: Float[Array, "*date option"]
    assets: Float[Array, "*date asset_row"] | None  # if there are equities, commodities or credit derivatives
    asset_deviation: Float[Array, "*date asset_row"] | None
    payoffs: Float[Array, "*date option"] | None  # of the FX options that are digital, if any is
    # By pricer with digitals: the delta at which one adds its payoff.
    largest_deltas: dict[str, Float[Array, "*date _option"]]


@pytree
class AddOns:
    """The FX hedging sets of a book. The option rows follow those of the FX option pricer."""

    fx: FxRows
    options: FxRows
    option_direction: Float[Array, " option"]
    option_order: Float[Array, " option"]
    owner: Int[Array, " hedging_set"]  # its netting set
    # The netting set and the currency of each hedging set of rates that has options. Padding is past the last set.
    with_options: Int[Array, "2 rate_hedging_set"]
    rate_options: dict[str, Int[Array, " _option"]]  # by pricer: each option's hedging set among those
    bucket_correlation: Float[Array, "bucket bucket"]
    rate_volatility: Float[Array, ""]
    assets: AssetAddOns | None
    fx_digitals: FxDigitals | None
    rate_widths: dict[str, Float[Array, " _option"]]  # by pricer with digitals: between the strikes of its spread, or 0

    @classmethod
    def of(
        cls,
        positions: Positions,
        margin_days: MarginDays,
        rules: Rules,
        padding: PaddingSizes,
        parts: list[TradeNotional] | None = None,
    ) -> tuple[Self, Notionals]:
        """Return a book's hedging sets, and their notionals over the dates.

        `margin_days` has the margin period, in business days, of each netting set that is margined. Each trade's part
        of the notionals is added to `parts`, if that is given.
        """
        times, options = positions.times, positions.fx_options
        factor, _, volatility = rules["sa_ccr"]["classes"]["fx"]
        hedging_sets: dict[tuple[int, str], int] = {}

        def row(position: FxPosition, times_over: float = 1.0) -> tuple[tuple, np.ndarray]:
            (first, amount), (second, second_amount) = [*position.legs, (position.legs[0][0], 0 * times)][:2]
            hedging_set = position.netting_set, position.pair
            scale = times_over * factor * maturity_factor(position.maturity - times, margin_days[position.netting_set])
            return (hedging_set, position.netting_set, first, second), scale * np.stack([amount, second_amount])

        def laid_out(name: str, rows: Sequence[tuple[tuple, np.ndarray]]) -> tuple[FxRows, np.ndarray]:
            size = padding(name, len(rows), LEAST_OPTIONS) if rows else 0
            keys = [(hedging_sets.setdefault(key[0], len(hedging_sets)), *key[1:4]) for key, _ in rows]
            columns = pad(np.array(keys, int).reshape(-1, 4), size).T
            amounts = pad(np.array([amounts for _, amounts in rows]).reshape(-1, 2, len(times)), size)
            return FxRows(columns[0], columns[1], columns[2:]), amounts.transpose(2, 1, 0)

        netted: dict[tuple, np.ndarray] = defaultdict(lambda: np.zeros((2, len(times))))
        rows = []
        for number, position in enumerate(positions.fx):
            key, amounts = row(position)
            netted[key := (*key, number if len(position.legs) > 1 else -1)] += amounts
            rows.append((position.trade, key, amounts))
        rates, buckets, rate_options = _rate_notionals(positions, margin_days, rules, parts)
        with_options = [row(option.position, 1 / (2 * HALF_WIDTH) if option.payoff else 1) for option in options]
        members = Counter(key[0] for key in (*netted, *(key for key, _ in with_options)))
        # A hedging set of one amount of one currency has the same sign on every path.
        linear = {key: netted.pop(key)[0] for key in list(netted) if key[-1] < 0 and members[key[0]] == 1}
        for key, amounts in linear.items():
            rates[:, key[1], key[2]] += np.abs(amounts)
        if parts is not None:
            place = {key: (slice(None), number) for number, key in enumerate(netted)}
            parts += [
                TradeNotional(trade, "rates", (*key[1:3], key[0]), np.outer(trade_amounts[0], [1, 0, 0]))
                if key in linear
                else TradeNotional(trade, "fx", place[key], trade_amounts.T)
                for trade, key, trade_amounts in rows
            ]
            parts += [
                TradeNotional(fx_option.position.trade, "options", (slice(None), n), with_options[n][1].T)
                for n, fx_option in enumerate(options)
            ]
        fx, fx_amounts = laid_out("fx rows", list(netted.items()))
        option_rows, option_amounts = laid_out("fx_options", with_options)
        terms = pad(np.array([option[1:4] for option in options], float).reshape(-1, 3), len(option_rows.netting_set))
        deviation = volatility * np.sqrt(np.maximum(terms[:, 0] - times[:, None], 1 / 250))
        owner = np.array([owner for owner, _ in hedging_sets], int)
        owner = pad(owner, padding("hedging sets", len(owner), 2) if hedging_sets else 0)
        sizes = {name: padding(name, len(priced), LEAST_OPTIONS) for name, priced in positions.rate_options.items()}
        rate_sets, places = _sets_with_options(positions, sizes, padding)
        rate_options = {name: pad(rate_options[name], size, axis=1) for name, size in sizes.items()}
        assets = asset_amounts = asset_deviation = None
        if positions.assets:
            assets, asset_amounts, asset_deviation = AssetAddOns.of(positions, margin_days, rules, padding)
        fx_digitals = payoffs = None
        if any(option.payoff for option in options):
            fx_digitals = FxDigitals.of(options, len(terms))
            payoffs = pad([option.payoff * (option.expiry >= times) for option in options], len(terms)).T
        widths, largest = _rate_digitals(positions, rate_options)
        of_fx, of_assets = (fx_amounts, option_amounts, deviation), (asset_amounts, asset_deviation)
        notionals = Notionals(rates, buckets, rate_options, *of_fx, *of_assets, payoffs, largest)
        if parts is not None and payoffs is not None:
            digitals = ((n, option.position) for n, option in enumerate(options) if option.payoff)
            parts += [TradeNotional(digital.trade, "payoffs", (n,), payoffs[:, n]) for n, digital in digitals]
        if parts is not None and asset_amounts is not None:
            trades = (asset.trade for asset in positions.assets)
            parts += [TradeNotional(trade, "assets", (n,), asset_amounts[:, n]) for n, trade in enumerate(trades)]
        of_options = option_rows, terms[:, 1], terms[:, 2]
        of_rates = bucket_correlation(rules), np.array(rules["sa_ccr"]["classes"]["rates"][2])
        return cls(fx, *of_options, owner, rate_sets, places, *of_rates, assets, fx_digitals, widths), notionals

    def add_on(
        self, notionals: Notionals, now: Paths, option_moneyness: Array | None, rate_options: Array | None
    ) -> Float[Array, "set path"]:
        """Return the add-on on one date.

        `option_moneyness` is each FX option's ln(forward / strike), and `rate_options` are the rate options'
        effective notionals [hedging set, bucket, path].
        """
        rates, unit = self._of_rates(notionals, now, rate_options), now.unit
        if self.assets:
            assert notionals.assets is not None and notionals.asset_deviation is not None
            rates += self.assets.add_on(notionals.assets, notionals.asset_deviation, now, len(notionals.rates))
        if not len(self.owner):
            return rates
        effective = jax.ops.segment_sum(self.fx.size(notionals.fx, unit), self.fx.hedging_set, len(self.owner))
        if option_moneyness is not None:
            effective = effective.at[self.options.hedging_set].add(self._fx_options(notionals, option_moneyness, unit))
        return jnp.asarray(rates).at[self.owner].add(magnitude(effective))

    def _fx_options(self, notionals: Notionals, moneyness: Array, unit: Array) -> Float[Array, "option path"]:
        """Return each FX option's effective notional times the supervisory factor."""
        rows, order = self.options, self.option_order[:, None]
        terms = self.option_direction[:, None], notionals.option_deviation[:, None]
        plain = option_delta(moneyness * order, *terms) * rows.size(notionals.options, unit)
        if not (digitals := self.fx_digitals):
            return plain
        legs = [rows.size(amounts, unit) for amounts in digitals.at_strikes(notionals.options, rows.currency)]
        spreads = digitals.spreads(moneyness, order, *terms, jnp.stack(legs))
        assert notionals.payoffs is not None
        payoffs = rows.worth(notionals.payoffs, digitals.pays_in, unit)
        return jnp.where(digitals.is_digital[:, None], within(spreads, payoffs), plain)

    def _of_rates(self, notionals: Notionals, now: Paths, options: Array | None) -> Float[Array, "set path"]:
        """Return the add-on of rates trades, given the `options`' part of the hedging sets that have any."""
        if notionals.buckets is None:
            return now.worth(notionals.rates)
        (netting_set, currency), linear = self.with_options, jnp.asarray(notionals.buckets)[..., None]
        alone = over_buckets(linear, self.bucket_correlation)[..., 0].at[netting_set, currency].set(0.0, mode="drop")
        together = linear.at[netting_set, currency].get(mode="clip") + (0.0 if options is None else options)
        unit = now.unit[jnp.minimum(netting_set, len(now.unit) - 1), currency]
        add_ons = over_buckets(together, self.bucket_correlation) * unit
        return jnp.asarray(now.worth(notionals.rates + alone)).at[netting_set].add(add_ons, mode="drop")


def _sets_with_options(
    positions: Positions, sizes: dict[str, int], padding: PaddingSizes
) -> tuple[np.ndarray, dict[str, Array]]:
    """Return `AddOns.with_options` and `AddOns.rate_options`, for pricers that are padded to these `sizes`."""
    numbers: dict[tuple, int] = {}
    places: dict[str, Array] = {
        name: pad([numbers.setdefault(option[:2], len(numbers)) for option in positions.rate_options[name]], size)
        for name, size in sizes.items()
    }
    spare = padding("hedging sets with options", len(numbers)) - len(numbers) if numbers else 0
    return np.array([*numbers, *[(positions.sets, 0)] * spare], int).reshape(-1, 2).T, places


def _rate_digitals(positions: Positions, amounts: dict[str, Array]) -> tuple[dict[str, Array], dict[str, Array]]:
    """Return `AddOns.rate_widths` and `Notionals.largest_deltas`, from the `amounts` of `Notionals.rate_options`.

    A digital that has fixed has no delta.
    """
    widths, largest, times = dict[str, Array](), dict[str, Array](), positions.times[:, None]
    for name, options in positions.rate_options.items():
        if any(option.digital for option in options):
            size = np.abs(amounts[name]).sum(axis=-1)
            terms = [(option.digital.payoff, option.digital.expiry) if option.digital else (0, 0) for option in options]
            payoff, expiry = pad(terms, size.shape[1]).T
            widths[name] = pad(list(map(digital_width, options)), size.shape[1])
            largest[name] = np.minimum(np.abs(payoff) * (expiry >= times) / np.where(size > 0, size, np.inf), 1)
    return widths, largest


def _rate_notionals(
    positions: Positions, margin_days: MarginDays, rules: Rules, parts: list[TradeNotional] | None
) -> tuple[np.ndarray, np.ndarray | None, dict[str, Array]]:
    bucketed = partial(effective_notionals, times=positions.times, margin_days=margin_days, rules=rules)
    add_ons, buckets = positions.zeros(), np.stack([positions.zeros()] * 3, axis=-1) if positions.rate_options else None
    for (netting_set, currency, basis), rates in hedging_sets_of(positions).items():
        by_trade = bucketed(rates)
        amounts, place = by_trade.sum(axis=0), (netting_set, currency)
        if (sums := positions.netted_rates.get((*place, basis))) is not None:
            amounts += sums[int(margin_days[netting_set] is not None)]
        if buckets is not None and not basis:
            buckets[:, *place] = amounts
        else:
            add_ons[:, *place] += np.sqrt(np.maximum(np.sum(amounts @ bucket_correlation(rules) * amounts, axis=1), 0))
        if parts is not None:
            name, where = ("buckets", place) if buckets is not None and not basis else ("rates", (*place, basis))
            parts += [TradeNotional(rate.trade, name, where, part) for rate, part in zip(rates, by_trade, strict=True)]
    options = {name: bucketed(priced) for name, priced in positions.rate_options.items()}
    if parts is not None:
        parts += [
            TradeNotional(option.trade, name, (n,), options[name][n])
            for name, priced in positions.rate_options.items()
            for n, option in enumerate(priced)
        ]
    return add_ons, buckets, {name: notionals.swapaxes(0, 1) for name, notionals in options.items()}
