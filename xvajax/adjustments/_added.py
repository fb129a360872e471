"""Adjustments that users add to the built-in ones: what they are given, what they must give, and their registry."""

import re
from abc import abstractmethod
from dataclasses import dataclass
from typing import Annotated, Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float
from pydantic import AfterValidator

from xvajax._errors import InputError, shown
from xvajax._plug_ins import cause_of, load_installed, record_of_type, type_name
from xvajax._records import Parsed, Record
from xvajax.adjustments._settings import BALANCE_SHEET, CLEARING, METRICS, SA_CVA
from xvajax.numerics import Parametrised, pytree

Kind = TypeVar("Kind", bound="type[Adjustment]")
_ADDED: dict[str, type["Adjustment"]] = {}


@dataclass(frozen=True)
class NettingSetPaths:
    """The netting sets on one grid date, after that day's margin calls.

    Amounts are in the job's currency, and are not discounted. They broadcast to [..., netting set, path]: the first
    axes are for the balances that one path may hold, so work on them element by element.

    Attributes:
        time: years from today.
        value: of the trades, to the bank.
        collateral: variation margin and any independent amount; positive if the bank holds it.
        margin_received: initial margin that the bank holds, 0 or more.
        margin_posted: initial margin that the bank has posted, 0 or more.
    """

    time: jax.Array
    value: jax.Array
    collateral: jax.Array
    margin_received: jax.Array
    margin_posted: jax.Array


@pytree
class MarketRates:
    """Rates from today's market, each integrated from today to every grid date, as [date, netting set or 1].

    Attributes:
        times: years from today, which is the integral of a rate of 1.
        counterparty_hazard: −ln of the counterparty's probability of survival.
        counterparty_loss: the share that is lost at its default, 1 − recovery, as [netting set].
        bank_hazard: the same for the bank, or 0 if the job does not name it.
        funding: the spreads `borrow` and `lend` over the discount rate, if the job has them.
    """

    times: Float[jax.Array, "grid 1"]
    counterparty_hazard: Float[jax.Array, "grid set"]
    counterparty_loss: Float[jax.Array, " set"]
    bank_hazard: Float[jax.Array, " grid #set"]
    funding: dict[str, Float[jax.Array, " grid #set"]]


class Adjustment(Record):
    """A cost that runs for as long as both parties survive: ∫ S(t) · E[D(t) · profile(t)] d accrued(t).

    S is the probability that both are alive, and D the discount factor. A subclass has a `type`, its own settings as
    fields, and the two methods, which are written in JAX. A job names it in a section such as `[adjustments.lva]`, and
    then has the metric `lva` everywhere. Fields that hold decimals are parameters, such as `adjustments/lva/spread`.
    """

    @abstractmethod
    def profile(self, paths: NettingSetPaths) -> ArrayLike:
        """Return the amount that the rate is paid on, path by path, in the job's currency and not discounted.

        Use `positive_part` for a kink. Unlike `jnp.maximum`, it has the right second derivatives.
        """

    @abstractmethod
    def accrued(self, rates: MarketRates) -> ArrayLike:
        """Return the rate, integrated from today to each grid date, as [date, netting set or 1]. Positive is a cost.

        For a constant spread that is `spread * rates.times`.
        """


def register(adjustment: Kind) -> Kind:
    """Let jobs name a subclass of `Adjustment` by the default of its `type` field. It serves as a decorator."""
    _ADDED[type_name(adjustment, Adjustment)] = adjustment
    return adjustment


def _parse(value: Any) -> Record:
    load_installed("xvajax.adjustments")
    return record_of_type(value, _ADDED, "a registered adjustment")


def _free_name(name: str) -> str:
    if name in (*METRICS, SA_CVA, *BALANCE_SHEET, *CLEARING) or name.startswith("kva_"):
        raise InputError(f"{name!r} is the name of a built-in metric; choose another")
    if not re.fullmatch("[a-z][a-z0-9_]{0,39}", name):
        raise InputError(f"{shown(name)} cannot name a metric; use up to 40 small letters, digits and underscores")
    return name


# The job's section, by the name of each metric.
Adjustments = dict[Annotated[str, AfterValidator(_free_name)], Annotated[Any, Parsed(_parse)]]


def checked(adjustment: Adjustment, rates: MarketRates) -> Parametrised:
    """Return an adjustment as a pytree, once its methods have been seen to work on traced arrays."""

    def trial(adjustment: Parametrised, amounts: jax.Array, rates: MarketRates) -> None:
        jnp.broadcast_to(adjustment.record.profile(NettingSetPaths(amounts[0, 0, 0], *[amounts] * 4)), amounts.shape)
        if jnp.shape(accrued := adjustment.record.accrued(rates)) not in (
            rates.times.shape,
            rates.counterparty_hazard.shape,
        ):
            raise ValueError(f"accrued has the shape {jnp.shape(accrued)}, and not [date, netting set or 1]")

    parametrised = Parametrised.of(adjustment)
    try:
        jax.eval_shape(trial, parametrised, np.zeros((2, 3, 5)), rates)
    except Exception as error:
        raise InputError(f"its profile or accrued fails on arrays ({cause_of(error)}); correct it") from error
    return parametrised
