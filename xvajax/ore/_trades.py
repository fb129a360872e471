"""ORE's trades, as rows of `trades.csv`. An element that nothing here reads makes its trade unsupported."""

from collections.abc import Callable

from xvajax._errors import located
from xvajax._records import parse_currency, parse_date, parse_number
from xvajax.conventions import RateIndex
from xvajax.ore._inflation_trades import InflationTrades, is_on_inflation
from xvajax.ore._legs import LegReader, payment
from xvajax.ore._market import OreMarket
from xvajax.ore._parts import Part, Row, among, unsupported
from xvajax.ore._price_trades import PriceTrades
from xvajax.ore._terms import long_or_short, one_of, option_data, premium
from xvajax.ore._xml import Node

_SHARED = ("notional", "start", "end", "calendar", "roll", "stub", "end_of_month", "payment_lag", "amortisation")
_USUAL = {"roll": "modified-following", "stub": "short-front", "exchange": "none", "spread": 0.0, "amortisation": ""}
_USUAL |= {"end_of_month": False, "arrears": False, "lookback": 0, "lockout": 0, "observation_shift": False}
_PRICING = ("discount_curve", "security_spread")
_KNOCKS = {"UpAndOut": "up-and-out", "UpAndIn": "up-and-in", "DownAndOut": "down-and-out", "DownAndIn": "down-and-in"}


class TradeReader:
    """Reads one trade into `part`: its rows, without its id and netting set, and what they need of the market."""

    def __init__(self, trade: Node, market: OreMarket) -> None:
        self._market, self.part = market, Part()
        self._prices, self._inflation = PriceTrades(market, self.part), InflationTrades(market, self.part)
        kinds: dict[str, Callable[[Node], list[Row]]] = {
            "Swap": self._swap,
            "CrossCurrencySwap": self._swap,
            "ForwardRateAgreement": self._fra,
            "CapFloor": self._cap,
            "Swaption": self._swaption,
            "FxForward": self._fx_forward,
            "FxSwap": self._fx_swap,
            "FxOption": self._fx_option,
            "FxDigitalOption": self._fx_digital,
            "FxBarrierOption": self._fx_barrier,
            "InflationSwap": self._swap,
            "EquitySwap": self._swap,
            "EquityForward": self._prices.equity_forward,
            "EquityOption": self._prices.equity_option,
            "CommodityForward": self._prices.commodity_forward,
            "CommodityOption": self._prices.commodity_option,
            "CommoditySwap": self._prices.commodity_swap,
        }
        if (kind := trade.need("TradeType", str)) not in kinds:
            raise unsupported(trade.child("TradeType"))
        with located(trade.where):
            rows = kinds[kind](trade.find("SwapData") or trade.child(f"{kind}Data"))
        for node in (node for node in trade.all("Envelope/AdditionalFields/*") if node.tag in _PRICING and node.value):
            raise unsupported(node)
        trade.pass_over("Envelope")
        for node in trade.unread():
            raise unsupported(node)
        self.part.rows = [{key: row[key] for key in row if row[key] not in (None, _USUAL.get(key))} for row in rows]

    def _legs(self, data: Node) -> list[Row]:
        return [row for leg in data.all("LegData") for row in self._leg(leg)]

    def _leg(self, leg: Node) -> list[Row]:
        if leg.text("LegType") == "Equity":
            return [self._prices.equity_leg(leg)]
        return LegReader(leg, self._market, self.part).rows

    def _index(self, name: str) -> RateIndex:
        """Return one of the rate indices that the trade needs, by its name in the job."""
        indices = (self._market.rate_index(ore_name) for kind, ore_name in self.part.needs if kind == "index")
        return next(index for index in indices if index.name == name)

    def _as_swap(self, rows: list[Row]) -> Row | None:
        """Return one swap row for a fixed and a floating leg that differ only as a swap's may, and otherwise `None`."""
        if len(rows) != 2 or any(row["type"] != "leg" or row["exchange"] != "none" for row in rows):
            return None
        fixed, floating = sorted(rows, key=lambda row: "index" in row)
        alike = all(fixed.get(name) == floating.get(name) for name in (*_SHARED, "currency"))
        if not alike or "index" in fixed or "index" not in floating or fixed["side"] == floating["side"]:
            return None
        if any("reset_currency" in row for row in rows) or floating["currency"] != floating["index"][:3]:
            return None
        index, row = self._index(floating["index"]), floating | fixed | {"type": "swap", "currency": None}
        row |= {"float_frequency": floating["frequency"], "float_day_count": floating["day_count"]}
        usual: Row = {"frequency": index.fixed_frequency, "day_count": index.fixed_day_count}
        usual |= {"float_frequency": fixed["frequency"] if index.overnight else index.tenor}
        usual |= {"float_day_count": index.day_count, "calendar": index.calendar, "payment_lag": index.payment_lag}
        return row | {name: None for name, value in usual.items() if str(row[name]) == str(value)}

    def _swap(self, data: Node) -> list[Row]:
        self.part.expect(data, "legs pay in their own currencies", Settlement=("Physical",))
        if is_on_inflation(data):
            return [self._inflation.swap(data)]
        rows = self._legs(data)
        return [swap] if (swap := self._as_swap(rows)) else rows

    def _fra(self, data: Node) -> list[Row]:
        self.part.needs.append(("index", name := data.need("Index", str)))
        data.pass_over("Currency")
        side, notional = "pay" if long_or_short(data) == "buy" else "receive", data.number("Notional")
        row = {"type": "fra", "side": side, "notional": notional, "index": self._market.rate_index(name).name}
        return [row | {"start": data.date("StartDate"), "end": data.date("EndDate"), "rate": data.number("Strike")}]

    def _cap(self, data: Node) -> list[Row]:
        if is_on_inflation(data):
            return [self._inflation.cap(data)]
        caps, floors = (set(data.each(path, parse_number)) for path in ("Caps/Cap", "Floors/Floor"))
        rows = self._legs(data)
        if len(rows) != 1 or rows[0]["type"] != "leg" or "index" not in rows[0] or max(len(caps), len(floors)) != 1:
            raise unsupported(data, "a cap or floor that is not on one floating leg at one strike")
        if any(gearing.parsed(parse_number) != 1 for gearing in data.all("LegData/FloatingLegData/Gearings/Gearing")):
            raise unsupported(data, "a cap or floor with a gearing")
        row, spread = rows[0] | premium(data, self.part), rows[0]["spread"]
        if row["cap"] is not None or row["floor"] is not None:
            raise unsupported(data, "a cap or floor on coupons that have limits of their own")
        row |= {"side": long_or_short(data), "currency": None, "spread": None, "strike": min(caps or floors) - spread}
        if caps and floors:
            return [row | {"type": "collar", "floor": floors.pop() - spread}]
        return [row | {"type": "cap" if caps else "floor"}]

    def _swaption(self, data: Node) -> list[Row]:
        option, terms, dates = option_data(data, self.part, "Bermudan")
        option.pass_over("OptionType")
        methods = "CollateralizedCashPrice", "PhysicalOTC"
        self.part.expect(option, "cash is the swap's value", SettlementMethod=methods)
        if not (swap := self._as_swap(self._legs(data))) or swap["spread"] or swap.get("arrears"):
            raise unsupported(data, "a swaption on other than a fixed and a plain floating leg with like schedules")
        direction = "payer" if swap["side"] == "pay" else "receiver"
        terms |= {"type": "swaption", "strike": swap.pop("rate"), "option": direction}
        settlement = one_of(option, "Settlement", {"Cash": "cash", "Physical": "physical"})
        if settlement == "cash" and not option.text("SettlementMethod"):
            self.part.approximated(option, "cash is the swap's value, and not by the par yield curve")
        return [swap | terms | {"exercise": " ".join(map(str, dates)), "settlement": settlement}]

    def _pair(self, data: Node, first: str, second: str) -> str:
        currencies = [data.need(tag, parse_currency) for tag in (first, second)]
        self.part.needs += [("currency", name) for name in currencies]
        return "".join(currencies)

    def _exchange(self, data: Node) -> Row:
        bought, sold = data.number("BoughtAmount"), data.number("SoldAmount")
        pair = self._pair(data, "BoughtCurrency", "SoldCurrency")
        return {"pair": pair, "notional": bought, "strike": sold / bought if bought else 0.0}

    def _fx_forward(self, data: Node) -> list[Row]:
        self.part.expect(data, "both currencies are paid", Settlement=("Physical",))
        return [{"type": "fx_forward", "side": "buy", "end": data.date("ValueDate")} | self._exchange(data)]

    def _fx_swap(self, data: Node) -> list[Row]:
        self.part.expect(data, "both currencies are paid", Settlement=("Physical",))
        pair = self._pair(data, "NearBoughtCurrency", "NearSoldCurrency")
        near, far = data.date("NearDate"), data.date("FarDate")
        return [
            payment(pair[:3], near, data.number("NearBoughtAmount")),
            payment(pair[3:], near, -data.number("NearSoldAmount")),
            payment(pair[3:], far, data.number("FarBoughtAmount")),
            payment(pair[:3], far, -data.number("FarSoldAmount")),
        ]

    def _fx_terms(self, data: Node) -> tuple[Row, str]:
        """Return the columns that all FX options have, and the option's settlement."""
        option, terms, (date,) = option_data(data, self.part)
        data.pass_over("FXIndex")
        terms |= {"option": one_of(option, "OptionType", {"Call": "call", "Put": "put"}), "end": date}
        return terms, option.text("Settlement").lower() or "cash"

    def _fx_option(self, data: Node) -> list[Row]:
        terms, settlement = self._fx_terms(data)
        return [{"type": "fx_option", "settlement": settlement} | terms | self._exchange(data)]

    def _fx_digital(self, data: Node) -> list[Row]:
        terms, pair = self._fx_terms(data)[0], self._pair(data, "ForeignCurrency", "DomesticCurrency")
        strike = data.number("Strike")
        if (data.get("PayoffCurrency", parse_currency) or pair[3:]) == pair[:3]:
            pair, strike = pair[3:] + pair[:3], 1 / strike if strike else 0.0
            terms["option"] = "put" if terms["option"] == "call" else "call"
        return [terms | {"type": "fx_digital", "pair": pair, "strike": strike, "notional": data.number("PayoffAmount")}]

    def _fx_barrier(self, data: Node) -> list[Row]:
        barrier = data.child("BarrierData")
        among(barrier, "Style", "American")
        if (start := data.get("StartDate", parse_date)) and start != self._market.setup.as_of:
            self.part.approximated(data, "the barrier is watched from today, and taken as not yet hit")
        data.pass_over("Calendar")
        knock = one_of(barrier, "Type", _KNOCKS)
        terms = {"type": "fx_barrier", "knock": knock, "barrier": barrier.number("Levels/Level")}
        return [self._fx_terms(data)[0] | terms | self._exchange(data)]
