"""Imports each piece of the market when something first needs it."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from xvajax._errors import InputError, located, shown
from xvajax._records import parse_currency
from xvajax.conventions import RateIndex, days, parse_calendar, parse_period, usual_index
from xvajax.ore._asset_models import commodity_model, equity_model, inflation_model
from xvajax.ore._curves import IndexCurve, check_interpolation, curve_index, keyed
from xvajax.ore._discounting import discount_factors
from xvajax.ore._indices import count
from xvajax.ore._inflation import price_index
from xvajax.ore._parts import Asset, Need, Part, merged, unsupported
from xvajax.ore._prices import commodity_curve, equity_curve
from xvajax.ore._setup import Setup
from xvajax.ore._spreads import DAYS, default_curve
from xvajax.ore._volatilities import fx_model, rates_model
from xvajax.ore._xml import Node


class OreMarket:
    """A set-up's market, whose pieces are imported as they are needed.

    A need is a pair: the name of a method (`index`, `currency`, `spot`, `credit` or a class of asset), and its
    argument.
    """

    def __init__(self, setup: Setup) -> None:
        self.setup, self.simulation = setup, setup.xml(setup.simulation, "simulationConfigFile")
        self.model = self.simulation.child("CrossAssetModel")
        self.base = setup.xva.get("baseCurrency", parse_currency) or self.model.need("DomesticCcy", parse_currency)
        self._forwarding, self._discounting = setup.today("IndexForwardingCurves"), setup.today("DiscountingCurves")
        self._parts: dict[Need, Part | InputError] = {}
        self._indices: dict[str, RateIndex] = {}
        self._assets: dict[Need, Asset] = {}

    def gather(self, needs: Iterable[Need]) -> dict[Need, Part]:
        """Return the part of the job that meets each need, and the parts that those need in turn."""
        parts, waiting = dict[Need, Part](), list(needs)
        for need in (need for need in waiting if need not in parts):
            if need not in self._parts:
                try:
                    self._parts[need] = getattr(self, need[0])(need[1])
                except InputError as error:
                    self._parts[need] = error
            if isinstance(part := self._parts[need], InputError):
                raise InputError(part.problem, part.where, part.key)
            parts[need] = part
            waiting += part.needs
        return parts

    def rate_index(self, ore_name: str) -> RateIndex:
        """Return a rate index, by ORE's name, with the conventions that it has in the job."""
        self.gather([("index", ore_name)])
        return self._indices[ore_name]

    def _curve(self, entries: dict[str, Node], name: str, what: str) -> Node:
        entry = entries.get(name) or {usual_index(key): node for key, node in entries.items()}.get(usual_index(name))
        if not entry:
            raise InputError(f"today's market has no {what} curve for {shown(name)}; add one")
        return entry.parsed(lambda spec: self.setup.curve("YieldCurve", spec))

    def discount_curve(self, currency: str) -> Node:
        return self._curve(self._discounting, currency, "discount")

    def _indices_on(self, curve: Node) -> list[str]:
        """Return ORE's name for a curve's own index or, if it has none, the names of the indices mapped to it."""
        mapped = [name for name, entry in self._forwarding.items() if entry.value.endswith(f"/{curve.text('CurveId')}")]
        index = curve_index(self.setup, curve)
        return [index] if index else sorted(mapped, key=lambda name: name.count("-"))

    def index(self, ore_name: str) -> Part:
        curve = None
        if usual_index(ore_name) not in map(usual_index, self._forwarding):
            # An index with no forwarding curve may be the one that a discount curve is built from.
            specs = (entry.value for entry in self._discounting.values() if ore_name[:3] in entry.value)
            discount_curves = (self.setup.curve("YieldCurve", spec) for spec in specs)
            curve = next((node for node in discount_curves if curve_index(self.setup, node) == ore_name), None)
        curve = curve or self._curve(self._forwarding, ore_name, "forwarding")
        built = IndexCurve(self.setup, ore_name, curve)
        self._indices[ore_name] = built.index
        built.part.needs.append(("currency", ore_name[:3]))
        given, ours = curve.text("DiscountCurve") or curve.text("CurveId"), self._local_curve(ore_name[:3])
        has_swaps = any(quote.startswith(("ois", "swap", "basis")) for quote in built.part.quotes)
        if given != ours.text("CurveId") and has_swaps:
            built.part.approximated(curve, f"the swaps on {built.name} are discounted on {ours.text('CurveId')}")
        return built.part

    def _local_curve(self, currency: str) -> Node:
        """Return the curve that discounts a currency's own swaps. A cross-currency curve is a spread over it."""
        curve = self.discount_curve(currency)
        if not curve.find("Segments/CrossCurrency"):
            return curve
        local = self.setup.today("DiscountingCurves", "lgmcalibration").get(currency)
        entries = [local, *(entry for name, entry in self._forwarding.items() if name[:3] == currency)]
        for candidate in (self.setup.curve("YieldCurve", entry.value) for entry in entries if entry):
            discounts_itself = candidate.text("DiscountCurve") in ("", candidate.text("CurveId"))
            if discounts_itself and not candidate.find("Segments/CrossCurrency"):
                return candidate
        raise unsupported(curve, f"a cross-currency curve in {currency}, with no curve of that currency's own,")

    def currency(self, currency: str) -> Part:
        part = rates_model(self.setup, self.model, currency)
        curve = self.discount_curve(currency)
        local = self._local_curve(currency)
        if not (indices := self._indices_on(local)):
            raise unsupported(local, "a discount curve that is no index's curve")
        part.needs.append(("index", indices[0]))
        part.settings[f"curves.discount.{currency}"] = usual_index(indices[0])
        if currency != self.base:
            part.needs.append(("spot", currency))
        if curve is not local:
            self._cross_currency(currency, curve, part)
        return part

    def rate(self, currency: str) -> tuple[str, float]:
        """Return a currency's pair with the base currency, as it is quoted, and its spot rate, crossed if need be."""
        quotes = self.setup.quotes("FX/RATE/*")
        spots = {"".join(key.split("/")[2:]): value for key, value in quotes.items() if value > 0}
        for pair in (pair for pair in (self.base + currency, currency + self.base) if pair in spots):
            return pair, spots[pair]
        spots |= {pair[3:] + pair[:3]: 1 / value for pair, value in spots.items()}
        for pair in (pair for pair in spots if pair[:3] == self.base and pair[3:] + currency in spots):
            return self.base + currency, spots[pair] * spots[pair[3:] + currency]
        raise InputError(f"the market data has no spot rate from {self.base} to {currency}; add one")

    def spot(self, currency: str) -> Part:
        pair, value = self.rate(currency)
        part = fx_model(self.setup, self.model, currency, pair)
        part.quotes = {f"fx/{pair}": value} | part.quotes
        if self.setup.quote(f"FX/RATE/{pair[:3]}/{pair[3:]}") is None:
            part.approximated(self.setup.settings, f"the spot rate of {pair} is crossed from two others")
        ends, currencies = ("SourceCurrency", "TargetCurrency"), {self.base, currency}
        conventions = [node for node in self.setup.conventions("FX") if set(map(node.text, ends)) == currencies]
        # A convention with a name like FX-ECB-EUR-USD is that of a fixing, and is the last choice.
        if convention := min(conventions, key=lambda node: node.text("Id").startswith("FX-"), default=None):
            part.settings[f"conventions.{pair}.spot_lag"] = convention.need("SpotDays", count)
            if calendar := convention.get("AdvanceCalendar", parse_calendar):
                part.settings[f"conventions.{pair}.calendar"] = calendar
        return part

    def _cross_currency(self, currency: str, curve: Node, part: Part) -> None:
        pair, terms = self.rate(currency)[0], dict[float, tuple[str, float]]()
        note = f"{curve.text('CurveId')} is a spread over {currency}'s own curve, log-linear between its quotes"
        part.approximated(curve, note)
        check_interpolation(curve, part)
        for segment in curve.all("Segments/*"):
            convention, kind = self.setup.convention_of(segment), segment.text("Type")
            if kind not in ("FX Forward", "Cross Currency Basis Swap"):
                raise unsupported(segment, f"a cross-currency curve's segment of the type {shown(kind)}")
            if set(segment.need("SpotRate", str).split("/")[2:]) != {self.base, currency} or currency == self.base:
                raise unsupported(segment, f"a basis that is not between {self.base} and another currency")
            stem = self._basis_swaps(convention, pair, part) if kind != "FX Forward" else ""
            for fields, value in keyed(self.setup, segment, part, 5):
                if fields[-1] in ("ON", "TN", "SN"):
                    part.left_out(segment, f"{'/'.join(fields)} is shorter than any FX forward here")
                    continue
                with located(segment.where):
                    term = parse_period(fields[-1])
                if not stem and fields[1] != "RATE":
                    raise unsupported(segment, "/".join(fields))
                factor = 1.0 if stem else convention.number("PointsFactor") or 1.0
                terms[term.years] = f"{stem or f'fx_points/{fields[2]}{fields[3]}'}/{term}", round(value / factor, 14)
        part.quotes |= dict(terms[years] for years in sorted(terms))

    def _basis_swaps(self, convention: Node, pair: str, part: Part) -> str:
        """Add the conventions of cross-currency basis swaps to `part`, and return the start of their quote ids."""
        spread, flat = convention.need("SpreadIndex", str), convention.need("FlatIndex", str)
        part.needs += [("index", spread), ("index", flat)]
        part.settings[f"conventions.{pair}.basis_resets"] = resets = convention.flag("IsResettable")
        if resets and not convention.flag("FlatIndexIsResettable", True):
            part.approximated(convention, "the leg without the spread is the one that resets")
        if tenor := convention.get("SpreadTenor", parse_period):
            part.settings[f"conventions.{pair}.basis_frequency"] = str(tenor)
        part.settings[f"conventions.{pair}.basis_spot_lag"] = convention.need("SettlementDays", count)
        return f"xccy/{usual_index(spread)}/{usual_index(flat)}"

    def credit(self, name: str) -> Part:
        return default_curve(self.setup, name, self.base, lambda: self._base_discount)

    @cached_property
    def _base_discount(self) -> np.ndarray | None:
        """Return the base currency's discount factors on `DAYS`.

        They are `None` if the curve needs past fixings, or has a fault, which is then reported as the curve's own.
        """
        try:
            return self._discount(self.base, days(self.setup.as_of) + DAYS.astype("m8[D]"))
        except InputError:
            return None

    def asset(self, kind: str, ore_name: str) -> Asset:
        """Return an asset, by its class and ORE's name, with the name and the terms that it has in the job."""
        self.gather([(kind, ore_name)])
        return self._assets[kind, ore_name]

    def _discount(self, currency: str, dates: np.ndarray) -> np.ndarray:
        whole = merged(self.gather([("currency", self.base), ("currency", currency)]).values())
        return discount_factors(whole, self.setup.as_of, self.base, currency, dates)

    def _asset_curve(self, section: str, tag: str, ore_name: str) -> Node:
        if not (entry := self.setup.today(section).get(ore_name)):
            raise InputError(f"today's market has no {tag} for {shown(ore_name)}; add one")
        return entry.parsed(lambda spec: self.setup.curve(tag, spec))

    def _with_model(self, need: Need, asset: Asset, model: Part) -> Part:
        for clash in (clash for clash, known in self._assets.items() if known.name == asset.name):
            raise InputError(f"{shown(need[1])} and {shown(clash[1])} would both be {asset.name}; rename one")
        self._assets[need] = asset
        terms = {f"assets.{need[0]}.{asset.name}.{key}": value for key, value in asset.terms.items()}
        return merged([asset.part, model, Part(settings=terms, needs=[("currency", asset.name[:3])])])

    def equity(self, ore_name: str) -> Part:
        curve = self._asset_curve("EquityCurves", "EquityCurve", ore_name)
        asset = equity_curve(self.setup, ore_name, curve, self._discount)
        if curve.text("ForecastingCurve") != (ours := self._local_curve(asset.name[:3]).text("CurveId")):
            asset.part.approximated(curve, f"the forwards of {asset.name} grow on {ours}")
        return self._with_model(("equity", ore_name), asset, equity_model(self.setup, self.model, ore_name, asset))

    def commodity(self, ore_name: str) -> Part:
        asset = commodity_curve(self.setup, ore_name, self._asset_curve("CommodityCurves", "CommodityCurve", ore_name))
        model = commodity_model(self.setup, self.model, ore_name, asset)
        return self._with_model(("commodity", ore_name), asset, model)

    def inflation(self, ore_name: str) -> Part:
        curve = self._asset_curve("ZeroInflationIndexCurves", "InflationCurve", ore_name)
        asset = price_index(self.setup, ore_name, curve)
        model = inflation_model(self.setup, self.model, ore_name, asset, self._discount)
        return self._with_model(("inflation", ore_name), asset, model)
