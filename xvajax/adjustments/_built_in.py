"""CVA, DVA, FCA, FBA, COLVA, MVA, KVA and TVA. S is the probability that both parties are alive."""

from collections.abc import Mapping
from dataclasses import dataclass

from jaxtyping import Float

from xvajax.adjustments._integrals import Added, ByDate, Inputs, Integral
from xvajax.adjustments._rates import Party, Rates
from xvajax.adjustments._settings import XvaSettings
from xvajax.numerics import Array


class _DefaultLoss(Integral):
    """A loss at one party's default. Under a risky close-out it runs at that party's hazard rate instead."""

    def is_running(self) -> bool:
        return self.inputs.is_risky

    def _expected_loss(self, party: Party) -> ByDate:
        return party.loss * (party.hazard if self.inputs.is_risky else -party.survival)

    def _survival_of(self, other: str) -> Array | float:
        first = self.inputs.settings.first_to_default or self.inputs.settings.funding != "spreads"
        return self.inputs.survival[other] if first and not self.inputs.is_risky else 1.0


class Cva(_DefaultLoss):
    """CVA = (1 − recovery) · ∫ EPE(t) dPD(t), for the counterparty's probability of default PD."""

    def accrued(self) -> ByDate:
        return self._expected_loss(self.inputs.rates.counterparty)

    def profile(self) -> ByDate:
        return self.inputs.profiles["risky_epe" if self.inputs.is_risky else "epe"]

    def survival(self) -> Array | float:
        return self._survival_of("bank")


class Dva(_DefaultLoss):
    """DVA = −(1 − recovery) · ∫ ENE(t) dPD(t), for the bank's own probability of default PD."""

    def applies(self) -> bool:
        return self.inputs.rates.bank is not None and self.inputs.settings.funding != "one-bond"

    def accrued(self) -> ByDate:
        assert self.inputs.rates.bank
        return -self._expected_loss(self.inputs.rates.bank)

    def profile(self) -> ByDate:
        return self.inputs.profiles["risky_ene" if self.inputs.is_risky else "ene"]

    def survival(self) -> Array | float:
        return self._survival_of("counterparty")


class _Funding(Integral):
    def applies(self) -> bool:
        return "lend" in self.inputs.rates.accrued

    def survival(self) -> Array | float:
        return 1.0 if self.inputs.is_risky else self.inputs.survival["both"]


class Fca(_Funding):
    """FCA = ∫ borrowing spread(t) · S(t) · funding need(t) dt. Without collateral, the need is the EPE."""

    def accrued(self) -> ByDate:
        return self.inputs.rates.accrued["borrow"]

    def profile(self) -> ByDate:
        return self.inputs.profiles.get("funding_need", self.inputs.profiles["epe"])


class Fba(_Funding):
    """FBA = −∫ lending spread(t) · S(t) · funding surplus(t) dt. Without collateral, the surplus is the ENE."""

    def accrued(self) -> ByDate:
        return -self.inputs.rates.accrued["lend"]

    def profile(self) -> ByDate:
        return self.inputs.profiles.get("funding_surplus", self.inputs.profiles["ene"])


class Colva(Integral):
    """COLVA = ∫ (collateral rate(t) − discount rate(t)) · S(t) · collateral held(t) dt."""

    def applies(self) -> bool:
        return "collateral" in self.inputs.rates.accrued

    def accrued(self) -> ByDate:
        return self.inputs.rates.accrued["collateral"]

    def profile(self) -> ByDate:
        return self.inputs.profiles["remunerated"]


class Mva(Integral):
    """MVA = ∫ margin spread(t) · S(t) · initial margin posted(t) dt."""

    def applies(self) -> bool:
        return "margin_posted" in self.inputs.profiles and "margin" in self.inputs.rates.accrued

    def accrued(self) -> ByDate:
        return self.inputs.rates.accrued["margin"]

    def profile(self) -> ByDate:
        return self.inputs.profiles["margin_posted"]


@dataclass(frozen=True)
class Kva(Integral):
    """KVA = ∫ (cost of capital − what it saves as funding) · S(t) · capital(t) dt, for the capital against one risk."""

    risk: str

    def accrued(self) -> ByDate:
        accrued, share = self.inputs.rates.accrued, self.inputs.rates.funding_share
        return accrued["capital"] - (0.0 if share is None else share * (accrued["discount"] + accrued.get("borrow", 0)))

    def profile(self) -> ByDate:
        return self.inputs.capital[self.risk]


def _tva(inputs: Inputs, tax_rate: Array) -> Float[Array, " *set"]:
    """Return TVA = tax rate · (the return that is paid on capital − the default losses that are not hedged)."""
    them, settings, survival = inputs.rates.counterparty, inputs.settings, inputs.survival
    profit = sum(Added(inputs, inputs.rates.accrued["capital"], held).value() for held in inputs.capital.values())
    hedged = 1.0 if settings.hedged_share is None else settings.hedged_share
    warehoused = (1 - hedged) * (1 - (settings.default_risk_premium or 0.0))
    losses = them.loss * inputs.integrate(-them.survival, survival["bank"], inputs.profiles["epe"], running=False)
    return tax_rate * (profit - warehoused / (hedged + warehoused) * losses)


_BUILT_IN: dict[str, type[Integral]] = {"cva": Cva, "dva": Dva, "fca": Fca, "fba": Fba, "colva": Colva, "mva": Mva}


def adjustments(
    profiles: Mapping[str, Array],
    capital: Mapping[str, Array],
    rates: Rates,
    settings: XvaSettings,
    added: Mapping[str, tuple[Array, Array]] | None = None,
) -> dict[str, Float[Array, " *set"]]:
    """Return each adjustment that has its inputs. Positive is a cost.

    The arguments are those of `Inputs`. `added` has the accrued rate and the profile of each that the job adds.
    """
    inputs = Inputs(profiles, capital, rates, settings)
    built_in = {name: kind(inputs) for name, kind in _BUILT_IN.items()}
    built_in |= {f"kva_{risk}": Kva(inputs, risk) for risk in capital}
    figures = {name: integral.value() for name, integral in built_in.items() if integral.applies()}
    figures |= {} if rates.tax_rate is None else {"tva": _tva(inputs, rates.tax_rate)}
    return figures | {name: Added(inputs, *parts).value() for name, parts in (added or {}).items()}
