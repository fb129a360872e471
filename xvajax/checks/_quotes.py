"""What each quote gets wrong, and the quotes that the book still needs."""

from collections.abc import Iterable, Mapping

from xvajax._errors import InputError
from xvajax.checks._findings import Findings
from xvajax.conventions import Conventions, currency_of, days, is_asset
from xvajax.curves import CROSS_SECTION, Instruments, cds_maturity
from xvajax.job import Job
from xvajax.market import CURVE_KINDS, HAZARDS, OPTIONS, RATE_SMILES, FxTree, Quote, Quotes, missing_quotes


class Quoted:
    """The quotes that are sound each by itself, and the curves that they build."""

    def __init__(self, job: Job, rows: Iterable[Quote], conventions: Conventions, findings: Findings) -> None:
        self._job, self._conventions, self._findings = job, conventions, findings
        kept: dict[str, Quote] = {}
        for quote in rows:
            if (first := kept.setdefault(quote.quote, quote)) is not quote:
                findings.problem(InputError(f"repeats {first.where}; keep one of them", quote.where))
        while True:
            try:
                self.fx = FxTree(quotes := Quotes(kept.values()), job.currency, job.models.pairs)
                break
            except InputError as error:
                findings.problem(error)
                del kept[next(name for name, quote in kept.items() if quote.where == error.where)]
        as_of, self.curves, sound = days(job.as_of)[()], set[str](), []
        builder = Instruments(as_of, quotes, self.fx, conventions)
        for quote in quotes.rows:
            with findings.noting(quote.where):
                if quote.kind in Instruments.KINDS:
                    self.curves.add(getattr(builder, quote.kind)(*quote.parts).curve)
                elif quote.kind in ("cds", "cds_upfront"):
                    cds_maturity(as_of, quote.parts[1])
                elif quote.kind == "fx_vol":
                    self.fx.between(quote.parts[0])
                elif quote.kind == "fx_smile":
                    self.fx.quoted(quote.parts[0])
                elif OPTIONS.get(quote.kind, "prices") != "prices" or quote.kind == "basis_vol":
                    conventions.index(quote.parts[0])
                sound.append(quote)
        self.quotes = Quotes(sound)

    def need_curves(self, indices: Mapping[str, str]) -> None:
        """Note each index that has no curve. `indices` gives a place that needs each."""
        for name, place in indices.items():
            if name not in self.curves:
                kind = "ois" if self._conventions.index(name).overnight else "swap"
                problem = f"needs the {name} curve; add tenors up to its last flow"
                self._findings.quote(place, f"{kind}/{name}/*", problem)

    def need_currencies(self, currencies: Mapping[str, str], *, with_models: bool) -> None:
        """Note what each currency lacks of a discount curve, a spot rate, a model and volatilities.

        `currencies` gives a place that needs each. It may also name assets, which need prices.
        """
        job, findings = self._job, self._findings
        options = (quote for _, quote in self.quotes.of(*OPTIONS) if quote.kind not in RATE_SMILES)
        volatile = {quote.parts[0] if OPTIONS[quote.kind] == "prices" else quote.parts[0][:3] for quote in options}
        given = job.models.rates | job.models.fx
        volatile |= {name for name, model in given.items() if getattr(model, "volatility", "its own") is not None}
        volatile |= self.fx.fitted_to.keys()
        quoted = {f"{CURVE_KINDS[quote.kind]}/{quote.parts[0]}" for _, quote in self.quotes.of(*CURVE_KINDS)}
        for asset in (name for name in currencies if is_asset(name) and name not in quoted):
            name = asset if asset.startswith("equity/") else f"{asset}/*"
            problem = f"needs the price of {asset}; add quotes such as {missing_quotes(asset)}"
            findings.quote(currencies[asset], name, problem)
        currencies = {currency_of(name): place for name, place in currencies.items()}
        # A currency also needs those on its route of FX pairs, and those of any cross that a pair there is fitted to.
        linked = (name for name in currencies if name in self.fx.currencies)
        passed = {step: currencies[name] for name in linked for step in self.fx.route(name)}
        for pair, cross in reversed(self.fx.fitted_to.items()):
            if place := passed.get(self.fx.outer(pair), ""):
                passed = dict.fromkeys(self.fx.route(cross[:3]) + self.fx.route(cross[3:]), place) | passed
        for currency, place in (passed | dict(currencies)).items():
            with findings.noting(place):
                home = self._conventions.home_index(currency).name
                built = [index for index in self._conventions.indices.values() if index.name in self.curves]
                if currency in job.curves.discount:
                    self.need_curves({job.curves.discount[currency]: place})
                elif not any(index.overnight and index.currency == currency for index in built):
                    self.need_curves({home: place})
                pair = self.fx.link.get(currency, job.currency + currency)
                if currency not in self.fx.currencies:
                    findings.quote(place, f"fx/{pair}", f"needs a spot rate for {currency}; add it")
                if not with_models:
                    continue
                if currency not in job.models.rates:
                    remedy = f"add [models.rates.{currency}] with mean_reversion = 0.03, say, to job.toml"
                    findings.problem(InputError(f"needs a model of {currency} rates; {remedy}", place))
                if currency not in volatile:
                    remedy = f"add swaptions or caps, or give one in [models.rates.{currency}]"
                    findings.quote(place, f"swaption/{home}/*", f"needs a {currency} volatility; {remedy}")
                if currency != job.currency and not volatile & {pair, pair[3:] + pair[:3]}:
                    remedy = f"add some, or give one in [models.fx.{pair}]"
                    findings.quote(place, f"fx_vol/{pair}/*", f"needs a {pair} volatility; {remedy}")

    def need_credit_and_spreads(self) -> None:
        """Note the credit curves, recovery rates, and funding and collateral spreads that the job lacks.

        A name with a proxy needs only that proxy's quotes. A cross-section is left to the full resolution.
        """
        job, findings = self._job, self._findings
        names = {terms.counterparty: terms.where for terms in reversed(job.netting_sets)}
        known = {party.counterparty for party in job.counterparties if not party.proxy}
        names = {name: names[name] for name in sorted(names.keys() & known)}
        proxied = {party.counterparty for party in job.counterparties if party.proxy}
        cleared = (trade for trade in job.cleared_trades[::-1] if trade.netting_set not in proxied)
        names = {trade.netting_set: trade.where for trade in cleared} | names
        names |= {job.bank: f"{job.where}: bank"} if job.bank else {}
        exposed = {terms.counterparty for terms in job.netting_sets}
        sources = {party.proxy: party.where for party in job.counterparties[::-1] if party.counterparty in exposed}
        names |= {name: sources[name] for name in sorted(sources.keys() - {None, CROSS_SECTION}, key=str) if name}
        names = dict.fromkeys(job.credit.indices, f"{job.where}: credit.indices") | names
        quoted = {quote.parts[0] for _, quote in self.quotes.of(*HAZARDS)}
        quoted |= {name for name, model in job.models.credit.items() if model.needs_no_quotes}
        for name, place in names.items():
            if name not in quoted:
                findings.quote(place, f"cds/{name}/*", "needs a credit curve; add spreads, or give the name a proxy")
            if self.quotes.find("recovery", name) is None:
                findings.quote(place, f"recovery/{name}", "needs a recovery rate; add it")
        spread_quotes = self.quotes.of("funding", "collateral")
        spreads = {f"{quote.kind}/{quote.parts[0]}": quote.where for _, quote in spread_quotes}
        with_curves = (terms for terms in job.netting_sets if terms.collateral_curve)
        wanted = {f"collateral/{terms.collateral_curve}": terms.where for terms in with_curves}
        for have, need in (("borrow", "lend"), ("lend", "borrow")):
            if f"funding/{have}" in spreads and job.xva.funding == "spreads":
                wanted[f"funding/{need}"] = spreads[f"funding/{have}"]
        for name in sorted(wanted.keys() - spreads.keys()):
            findings.quote(wanted[name], f"{name}/*", f"needs the {name} curve; add one or more tenors")
