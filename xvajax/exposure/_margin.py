"""Initial margin on each path: from the model, from historical shocks, or from the regulatory schedule."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from pydantic import Field
from scipy.special import ndtri

from xvajax._records import Rate, Record
from xvajax.exposure._historical import HistoricalMargin
from xvajax.numerics import Array, Grouping, positive_part, product, pytree, safe_divide, safe_sqrt
from xvajax.pricers import Position, PricingContext
from xvajax.products import SIDES, Agreement
from xvajax.simulation import Paths


class MarginSettings(Record):
    """The risk measure of `model` and `historical` initial margin: value at risk or expected shortfall."""

    measure: Literal["var", "es"] = "var"
    confidence: Annotated[Rate, Field(gt=0.5, lt=1)] = 0.99

    @property
    def normal_multiple(self) -> float:
        """The value at risk or expected shortfall of a standard normal, at this confidence."""
        quantile = float(ndtri(self.confidence))
        density = np.exp(-(quantile**2) / 2) / np.sqrt(2 * np.pi)
        return quantile if self.measure == "var" else density / (1 - self.confidence)


def netting_benefit(value: Array, gains: Array) -> Array:
    """Return 0.4 + 0.6·V⁺ / ΣV_i⁺, where V is `value` and `gains` is the sum; or 1 if no trade has a gain."""
    return 1 - 0.6 * safe_divide(gains - positive_part(value), gains)


@pytree
class InitialMargin:
    """The initial margin terms of all netting sets. A side is the one that posts."""

    posts: Float[Array, "side set 1"]
    threshold: Float[Array, "set 1"]
    reported: Float[Array, "side set 1"]  # today's figure to scale to, or 0
    next_step: Int[Array, " date"]  # the step whose shocks stand for the margin period's
    model_scale: Float[Array, "date set 1"] | None  # the multiple of that step's deviation, or 0 for another method
    schedule: Float[Array, "date set currency"] | None  # the regulatory schedule's gross margin
    historical: HistoricalMargin | None
    rows: Int[Array, " row"] | None  # those whose deltas are needed, if they are few

    @classmethod
    def of(
        cls,
        agreements: Sequence[Agreement],
        times: Float[np.ndarray, " date"],
        settings: MarginSettings,
        schedule: Float[Array, "date set currency"] | None,
        historical: HistoricalMargin | None,
        rows: Grouping,
    ) -> Self:
        def uses(method: str) -> np.ndarray:
            return np.array([[agreement.initial_margin == method] for agreement in agreements])

        def column(name: str) -> np.ndarray:
            return np.array([[getattr(agreement, name) or 0.0] for agreement in agreements])

        next_step = np.minimum(np.arange(len(times)) + 1, np.searchsorted(times, times[-1]))
        horizon = np.array([[(agreement.close_out_days + agreement.call_lag_days) / 365] for agreement in agreements])
        steps = horizon / (times[next_step] - times[next_step - 1])[:, None, None]
        wanted = np.flatnonzero((uses("model") | uses("historical"))[rows.of(np.arange(rows.members))])
        return cls(
            np.array([[[agreement.posts_initial_margin(side)] for agreement in agreements] for side in SIDES], float),
            column("initial_margin_threshold"),
            np.stack([column("margin_received"), column("margin_posted")]),
            next_step,
            settings.normal_multiple * np.sqrt(steps) * uses("model") if uses("model").any() else None,
            None if schedule is None else schedule * uses("schedule"),
            historical,
            wanted if 0 < 2 * len(wanted) <= rows.members else None,
        )

    @property
    def needs_deltas(self) -> bool:
        return self.model_scale is not None or self.historical is not None

    def prepare(self, context: PricingContext) -> dict[str, Any]:
        """Return the margin's inputs that depend on the market, by date."""
        steps, prepared = context.market.steps, dict[str, Any]()
        if self.model_scale is not None:
            shocks = jnp.stack([steps.rate_shock, steps.spot_shock], axis=2)[:, self.next_step]
            prepared["model"] = jnp.moveaxis(shocks, 1, 0)
        if self.historical:
            prepared["historical"] = self.historical.prepare(context)
        return prepared

    def start(self) -> Float[Array, "side set 1"]:
        """Return 1 as the first value of the factor that scales today's margin to the reported one."""
        return jnp.ones_like(self.reported)

    def advance(
        self, scale: Array, prepared: dict[str, Any], date: Array, position: Position, now: Paths
    ) -> tuple[Float[Array, "side set 1"], Float[Array, "side set path"]]:
        """Return the factor that scales the margin to the reported one, and the margin on this date.

        The margin is what the bank has received and then what it has posted, divided by the numeraire.
        """
        amount = jnp.stack([jnp.zeros_like(position.value)] * 2)
        if self.model_scale is not None:
            deltas = sum(position.deltas.values(), jnp.zeros((amount.shape[1], 2, *now.rate.shape[1:]), amount.dtype))
            if "multipliers" in prepared:
                deltas = jnp.stack([deltas[:, 0] * prepared["multipliers"], deltas[:, 1]], axis=1)
            if "spills" in prepared:
                spills, sources = prepared["spills"]
                deltas = jnp.asarray(deltas).at[:, 0, sources].add(deltas[:, :1] * spills)
            loadings = jnp.broadcast_to(prepared["model"], (*deltas.shape[:-1], prepared["model"].shape[-1]))
            by_state = [array.reshape(len(array), -1, array.shape[-1]) for array in (loadings, deltas)]
            moves = product(by_state[0].mT, by_state[1], now.first_order)
            amount += self.model_scale[date] * safe_sqrt(jnp.sum(moves**2, axis=1))
        if self.schedule is not None:
            gross = now.worth(self.schedule[date])
            sides = (position.value, position.gains), (-position.value, position.losses)
            amount += gross * jnp.stack([netting_benefit(*side) for side in sides])
        if self.historical:
            amount += self.historical.margin(prepared["historical"], position, now)
        scale = jnp.where((date == 0) & (self.reported > 0), safe_divide(self.reported, amount[..., :1]), scale)
        return scale, self.posts * positive_part(scale * amount - self.threshold * now.discount)
