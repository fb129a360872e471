"""Marks booked options to market: by Black's or Bachelier's formula, at a volatility between the quotes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from jaxtyping import Float, Int, Shaped
from scipy import sparse
from scipy.special import ndtr

from xvajax.conventions import years_between
from xvajax.execution import Run
from xvajax.hedging._cube_marks import on_cube
from xvajax.market import OPTIONS, Quote, caplet_time
from xvajax.numerics import hats
from xvajax.products import (
    Bermudan,
    FxVanilla,
    Linked,
    LinkedOption,
    Optionlets,
    Options,
    Payment,
    Piece,
    expand,
    expand_options,
)
from xvajax.resolve import Resolved

# `quote` is the id that an option was dealt on, and `expiry` is that quote's on the day. `held` is 1 or −1.
OPTION = np.dtype(
    [("owner", "i4"), ("quote", "O"), ("currency", "O"), ("held", "f8"), ("direction", "f8"), ("strike", "f8")]
    + [(name, "M8[D]") for name in ("expiry", "fix_from", "fix_to")]
)
_Parts = tuple[dict[str, Any], np.ndarray, np.ndarray]


def distinct(rows: Shaped[np.ndarray, " row"], *summed: str) -> tuple[np.ndarray, Int[np.ndarray, " row"]]:
    """Return a table with one row for all that differ only in `owner` and the `summed` columns, and their places."""
    keys = [name for name in rows.dtype.names or () if name not in ("owner", "period", *summed)]
    codes = np.zeros(len(rows), int)
    for name in keys:
        column, values = pd.factorize(rows[name].astype(int) if rows[name].dtype.kind == "M" else rows[name])
        codes = pd.factorize(codes * len(values) + column)[0]
    table = rows[np.unique(codes, return_index=True)[1]]
    for name in summed:
        table[name] = np.bincount(codes, rows[name], len(table))
    return table, codes


def linked_flows(pieces: Sequence[tuple[int, Linked]], resolved: Resolved, places: Sequence[str]) -> np.ndarray:
    """Return a flow for each payment of an asset's price on one date. The price is that flow's reset."""
    payments = [(owner, Payment(piece.currency, piece.pay, piece.amount)) for owner, piece in pieces]
    flows = expand(payments, resolved.portfolio.fixings, places)
    flows["reset_currency"] = [piece.asset for _, piece in pieces]
    flows["reset_fixing"] = flows["reset_value"] = [piece.dates[0] for _, piece in pieces]
    return flows


def _swaptions(options: Options, resolved: Resolved, places: Sequence[str]) -> _Parts:
    table, flows = options.items, options.items.flows.copy()
    direction = -np.sign(np.bincount(flows["owner"], table.per_rate))
    flows["amount"] *= direction[flows["owner"]]
    terms = {
        "held": [option.held for option in table.options],
        "strike": [option.streams[0].rate for option in table.options],
        "currency": [option.currencies[0] for option in table.options],
    }
    return terms | {"direction": direction, "fix_from": options.last_event}, flows, np.abs(table.per_rate)


def _caplets(options: Options, resolved: Resolved, places: Sequence[str]) -> _Parts:
    table = options.items
    flows = np.concatenate([table.fixed, table.floating])
    flows["owner"] = np.tile(np.arange(len(table.size)), 2)
    terms = {name: getattr(table, name) for name in ("held", "direction", "strike")}
    terms |= {name: table.floating[name] for name in ("currency", "fix_from")}
    return terms, flows, np.append(table.size, 0 * table.size)


def _on_prices(options: Options, resolved: Resolved, places: Sequence[str]) -> _Parts:
    """Lay out options on exchange rates, or else on assets."""
    items, fixings, is_fx = options.items, resolved.portfolio.fixings, isinstance(options.items[0], FxVanilla)
    size = np.array([item.notional if is_fx else item.amount for item in items])
    paid = [
        Payment(item.pair[3:], item.delivery, 1.0) if is_fx else Payment(item.currency, item.pay, 1.0) for item in items
    ]
    money = expand(enumerate(paid), fixings, places)
    bought = money.copy() if is_fx else linked_flows(list(enumerate(items)), resolved, places)
    if is_fx:
        bought["currency"] = [item.pair[:3] for item in items]
    terms: dict[str, Any] = {name: [getattr(item, name) for item in items] for name in ("direction", "strike")}
    bought["amount"], money["amount"] = np.abs(size), -np.abs(size) * terms["strike"]
    expiry = options.last_event if is_fx else bought["reset_value"]
    terms |= {"held": np.sign(size), "currency": money["currency"], "fix_from": expiry, "fix_to": expiry}
    return terms, np.concatenate([bought, money]), np.append(0 * size, np.abs(size))


_LAYOUTS = {Bermudan: _swaptions, Optionlets: _caplets, FxVanilla: _on_prices, LinkedOption: _on_prices}


@dataclass(frozen=True)
class MarkedOptions:
    """European options, each on a forward of strike + gain / annuity. Both of those are sums over `flows`."""

    terms: Shaped[np.ndarray, " option"]
    flows: Shaped[np.ndarray, " flow"]
    gain: sparse.csr_array  # [option, flow]: what a call gets if it is exercised
    annuity: sparse.csr_array  # [option, flow]: what a strike that is lower by 1 adds to that

    @classmethod
    def of(cls, resolved: Resolved, pieces: Sequence[tuple[int, Piece]], positions: Sequence[int]) -> Self:
        """Lay out the options among (owner, piece) pairs. Each owner was dealt on the quote at one of `positions`."""
        portfolio, quotes = resolved.portfolio, [resolved.quotes.rows[n] for n in positions]
        places, owned = [quote.where for quote in quotes], [entry for entry in pieces if type(entry[1]) in _LAYOUTS]
        tables, flows, annuities = [np.zeros(0, OPTION)], [expand((), portfolio.fixings, ())], [np.zeros(0)]
        for kind, options in expand_options(owned, portfolio.fixings, portfolio.conventions, places).items():
            columns, underlying, annuity = _LAYOUTS[kind](options, resolved, places)
            table, owners = np.zeros(len(options.owner), OPTION), options.owner.tolist()
            usual = {"owner": owners, "quote": [quotes[n].quote for n in owners], "fix_to": options.last_event}
            usual["expiry"] = [resolved.model.expiries[positions[n]] for n in owners]
            for name, values in (usual | columns).items():
                table[name] = values
            underlying["owner"] += sum(map(len, tables))
            tables, flows, annuities = [*tables, table], [*flows, underlying], [*annuities, annuity]
        terms, every = np.concatenate(tables), np.concatenate(flows)
        unique, codes = distinct(every, "amount")
        unique["amount"], shape = 1.0, (len(terms), len(unique))
        sums = (every["amount"], np.concatenate(annuities))
        return cls(terms, unique, *(sparse.csr_array((amounts, (every["owner"], codes)), shape) for amounts in sums))

    def joined(self, other: "MarkedOptions") -> "MarkedOptions":
        """Return these options followed by some others."""
        tables = np.concatenate([self.terms, other.terms]), np.concatenate([self.flows, other.flows])
        pairs = (self.gain, other.gain), (self.annuity, other.annuity)
        return MarkedOptions(*tables, *(sparse.csr_array(sparse.block_diag(pair, format="csr")) for pair in pairs))

    def only(self, kept: np.ndarray) -> "MarkedOptions":
        """Return the options that are marked in `kept`, with the flows that they need."""
        if kept.all():
            return self
        gain, annuity = self.gain[kept], self.annuity[kept]
        needed = np.union1d(gain.indices, annuity.indices)
        return MarkedOptions(self.terms[kept], self.flows[needed], gain[:, needed], annuity[:, needed])


def _surface(quote: Quote) -> str:
    """Return what the quotes have in common that differ from this one in expiry and in a swap's tenor alone."""
    return str((quote.kind, quote.parts[0], *quote.parts[2:]))


def _tenor(quote: Quote) -> float:
    return quote.parts[1][1].years if OPTIONS[quote.kind] == "swaptions" else 0.0


def _between_quotes(resolved: Resolved, positions: list[int], times: np.ndarray, tenors: np.ndarray) -> np.ndarray:
    """Return the weights [option, quote] of one surface's quotes, whose `positions` are by rising tenor.

    Volatility is linear in the tenor at each expiry, linear in time between the expiries, and flat outside them.
    """
    expiries = years_between(resolved.as_of, [resolved.model.expiries[n] for n in positions])
    knots, knot = np.unique(expiries, return_inverse=True)
    quoted, weights = np.array([_tenor(resolved.quotes.rows[n]) for n in positions]), hats(times, knots)[:, knot]
    for alike in (knot == number for number in np.flatnonzero(np.bincount(knot) > 1)):
        weights[:, alike] *= hats(tenors, quoted[alike])
    return weights


class OptionMarks:
    """Some options on one day. Those on an index that has a smile take their volatilities from its cube."""

    def __init__(self, options: MarkedOptions, resolved: Resolved) -> None:
        terms, rows = options.terms, resolved.quotes.rows
        fix_from, fix_to, expiry = (
            years_between(resolved.as_of, terms[day]) for day in ("fix_from", "fix_to", "expiry")
        )
        self._options, self._root = options, np.sqrt(caplet_time(fix_from, fix_to))
        smiles = [key for options in resolved.model.system.cubes.smiles for key, _ in options.cubes]
        dealt_on = [rows[resolved.quotes.position(name)] for name in terms["quote"]]
        keys = [(OPTIONS[quote.kind], quote.parts[0]) for quote in dealt_on]
        self._on_cubes = {key: np.array([own == key for own in keys], bool) for key in smiles}
        self._tenor, is_plain = np.array(list(map(_tenor, dealt_on))), np.array([k not in smiles for k in keys], bool)
        plain = (n for n in resolved.model.expiries if (OPTIONS[rows[n].kind], rows[n].parts[0]) not in smiles)
        self._quoted = np.array(sorted(plain, key=lambda n: _tenor(rows[n])), int)
        quotes = [rows[n] for n in self._quoted]
        own = pd.Index([quote.quote for quote in quotes], dtype=object).get_indexer(pd.Index(terms["quote"]))
        shifts = [0.0 if OPTIONS[quote.kind] == "prices" else quote.lognormal_shift for quote in quotes]
        # An option on a cube is not among these quotes, and so takes the last shift.
        self._shift, self._volatility = np.array([*shifts, np.nan])[own], np.zeros((len(terms), len(quotes)))
        surface = np.array(list(map(_surface, quotes)))
        for on in (surface == name for name in np.unique(surface[own[is_plain]])):
            chosen = is_plain & on[own]
            weights = _between_quotes(resolved, self._quoted[on].tolist(), expiry[chosen], self._tenor[chosen])
            self._volatility[np.ix_(chosen, on)] = weights

    def __call__(
        self, flow_values: Float[np.ndarray, " flow"], run: Run
    ) -> tuple[Float[np.ndarray, " option"], Float[np.ndarray, " flow"], Float[np.ndarray, " quote"], dict]:
        """Return each option's value, and the derivatives of their sum to the flows' values, quotes and any cubes."""
        options, terms, quotes = self._options, self._options.terms, run.quotes
        gain, annuity = options.gain @ flow_values, options.annuity @ flow_values
        deviation = np.maximum(self._volatility @ quotes[self._quoted] * self._root, 1e-14)
        price, delta, vega = terms["held"] * _formula(gain / annuity, terms, deviation, self._shift)
        to_quotes = np.bincount(self._quoted, annuity * vega * self._root @ self._volatility, len(quotes))
        to_cubes, forward = {}, terms["strike"] + gain / annuity
        for key, on in ((key, on) for key, on in self._on_cubes.items() if on.any()):
            columns = forward, terms["strike"], terms["direction"], self._root**2, self._tenor, terms["held"] * annuity
            unit, to_forward, to_cubes[key] = on_cube(run.market.value.cubes[key], np.stack(columns, axis=1)[on])
            price[on], delta[on] = terms["held"][on] * unit, to_forward / annuity[on]
        to_flows = delta @ options.gain + (price - delta * gain / annuity) @ options.annuity
        return annuity * price, to_flows, to_quotes.astype(float), to_cubes


def _formula(excess: np.ndarray, terms: np.ndarray, deviation: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """Return [(price, slope to the forward, slope to the deviation), option], as `option_price` would with JAX.

    `excess` is the forward less the strike. NumPy serves here because the number of options differs every day.
    """
    is_normal, side = np.isnan(shift), terms["direction"]
    strike = np.where(is_normal, 1.0, terms["strike"] + shift)
    forward = np.maximum(strike + excess * ~is_normal, 1e-300)
    d = np.where(is_normal, excess / deviation, np.log(forward / strike) / deviation + deviation / 2)
    density, delta = np.exp(-(d**2) / 2) / np.sqrt(2 * np.pi), side * ndtr(side * d)
    black = forward * delta - strike * side * ndtr(side * (d - deviation))
    return np.stack([np.where(is_normal, excess * delta + deviation * density, black), delta, forward * density])
