"""Default and survival on paths, as weights with a discounted mean of 1.

So every model keeps the market's CDS prices.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from xvajax.models.credit._by_value import given_default
from xvajax.models.credit._first_passage import Passage
from xvajax.models.credit._laws import DefaultProcess, DefaultStep
from xvajax.numerics import Array, nan_unless, pytree, safe_sqrt, static
from xvajax.simulation import Draws

Named = dict[str, Any]


@pytree
class PartyWeights:
    """The default models of the counterparties, or of the bank."""

    laws: list[tuple[DefaultProcess, Bool[Array, "set 1"]]]  # each with where it applies
    firms: list[tuple[Passage, Int[Array, ""]]]  # each with its netting set
    has_copula: Bool[Array, "set 1"] | None
    # The driver that each correlation quote is with, and its sign.
    drivers: tuple[Int[Array, "set quote"], Float[Array, "set quote"]] | None

    def loadings(self, moves: Array | None) -> Float[Array, "date set quote draw"] | None:
        """Return the loadings of each correlation quote on the draws, from each market copy's `driver_moves`."""
        if self.drivers is None:
            return None
        assert moves is not None
        driver, sign = self.drivers
        copy = jnp.minimum(jnp.arange(len(driver)), len(moves) - 1)[:, None]
        return jnp.moveaxis(moves[copy, :, driver] * sign[..., None, None], 2, 0)

    def inputs(self, given: Named, loadings: Array | None, draws: Draws, party: int) -> Named:
        """Return what `advance` reads, stacked over the dates, from the party's `path_weights` and its `loadings`."""
        hazard, strength = given["hazard"][..., None], given["strength"][:, None]
        by_date = {"hazard": hazard, "strength": jnp.broadcast_to(strength, hazard[:, 0].shape)}
        if loadings is not None:
            combined = jnp.einsum("ks,tskd->tsd", given["correlations"], loadings)
            by_date["loadings"] = nan_unless(jnp.sum(combined**2, axis=-1, keepdims=True) < 1 + 1e-5, combined)
        if "intensities" in draws.own:
            by_date["noise"] = draws.own["intensities"][:, party]
        if self.firms:
            by_date["firms"] = jnp.ones((len(hazard), 2, len(strength), draws.paths))
            common = draws.own.get("common levels", jnp.zeros((1, draws.paths)))
            for firm, number in self.firms:
                weights = firm.weights(strength[number, 0], given["barrier"][: len(firm.firm.knots), number], common)
                by_date["firms"] = by_date["firms"].at[:, :, number].set(weights)
        return by_date

    def advance(self, states: list, given: Named, today: "DefaultInputs", value: Array, discount: Array) -> tuple:
        """Return the next state of each default process, and the weights [(default, survival), netting set, path].

        `given` holds this date's `inputs`, and `value` is the netting sets' discounted value.
        """
        credit = given["hazard"][1], given["hazard"][2], given["strength"], given.get("noise")
        now = DefaultStep(today.length, today.on_grid, value / discount, discount, *credit)
        if (loadings := given.get("loadings")) is not None:
            left = safe_sqrt(1 - jnp.sum(loadings**2, -1, keepdims=True))
            now = replace(now, correlated=loadings @ today.normals, left=left)
        weights, later = given.get("firms", jnp.ones((2, *now.value.shape), now.value.dtype)), []
        for (law, applies), state in zip(self.laws, states, strict=True):
            state, *unscaled = law.advance(state, now)
            weights = jnp.where(applies, jnp.stack(unscaled) / now.mean(jnp.stack(unscaled)), weights)
            later.append(state)
        return later, weights


@pytree
class DefaultInputs:
    """What `Dependence` reads on one date, or stacked over the dates."""

    length: Float[Array, "*date"]  # of the step
    on_grid: Bool[Array, "*date"]
    normals: Float[Array, "*date draw path"]  # the step's, before any smile changes them
    slot: Int[Array, "*date"]
    read: Int[Array, "*date set"]  # the slot of the default that closes out now
    parties: list[Named | None]  # as from `PartyWeights.inputs`
    at_default: list[Float[Array, "*date set 1"]]  # by party: the hazard rate, integrated to that default
    shifts: Float[Array, "*date 2 set currency"] | None  # of log values, before a default and after its jump


@pytree
class DefaultState:
    """What `Dependence` carries from date to date."""

    processes: list[list[Any] | None]  # by party, the state of each of its default processes
    waiting: Float[Array, "slot party set path"]  # the weights of defaults that have not closed out


@pytree
class Dependence:
    """All that ties one batch's defaults to its paths."""

    parties: list[PartyWeights | None]  # the counterparty's, then the bank's
    length: Float[Array, " date"]
    slot: Int[Array, " date"]  # where a grid date's default weights wait for their close-outs
    default_date: Int[Array, "date set"]  # the grid date whose default closes out on it
    jump_signs: Float[Array, "set jump currency"] | None  # each log value's share of a log jump at default
    slots: int = static()
    first_to_default: bool = static()

    @property
    def has_firms(self) -> bool:
        return any(party and party.firms for party in self.parties)

    def inputs(self, given: Named, loadings: list[Array | None], draws: Draws, on_grid: Array) -> DefaultInputs:
        """Return the inputs by date. `given` is from `path_weights`, and `on_grid` marks the grid's dates."""
        by_party = [
            {name[:-2]: values for name, values in given.items() if name.endswith(f" {number}")}
            for number in range(len(self.parties))
        ]
        parties = [
            party.inputs(by_party[n], loadings[n], draws, n) if party else None for n, party in enumerate(self.parties)
        ]
        hazards = (party["hazard"][:, 0] for party in by_party)
        at_default: list[Array] = [jnp.take_along_axis(hazard, self.default_date, 0)[..., None] for hazard in hazards]
        shifts = None
        if self.jump_signs is not None:
            jumps = jnp.einsum("ks,skc->sc", jnp.log1p(by_party[0]["jumps"]), self.jump_signs)
            # Until the default, each price drifts so that with its jump it is a martingale.
            before = -jnp.expm1(jumps) * by_party[0]["hazard"][:, 0, :, None]
            shifts = jnp.stack([before, before + jumps], axis=1)
        read = self.slot[self.default_date]
        return DefaultInputs(self.length, on_grid, draws.step, self.slot, read, parties, at_default, shifts)

    def start(self, shape: tuple[int, int]) -> DefaultState:
        """Return today's state, for the `shape` [netting set, path]."""
        processes = [[law.start(shape) for law, _ in party.laws] if party else None for party in self.parties]
        return DefaultState(processes, jnp.ones((self.slots, len(self.parties), *shape)))

    def advance(
        self, state: DefaultState, today: DefaultInputs, value: Array, discount: Array
    ) -> tuple[DefaultState, Array]:
        """Return the next state; and on a grid date, the weights [party, netting set, path] of survival."""
        stepped = [
            party.advance(states, inputs, today, value, discount)
            if party and states is not None and inputs and (party.laws or party.firms)
            else (states, jnp.ones((2, *value.shape), value.dtype))
            for party, states, inputs in zip(self.parties, state.processes, today.parties, strict=True)
        ]
        default, alive = jnp.stack([weights for _, weights in stepped], axis=1)
        default = default * alive[::-1] if self.first_to_default and len(stepped) > 1 else default
        written = today.on_grid & (jnp.arange(self.slots) == today.slot)
        waiting = jnp.where(written[:, None, None, None], default, state.waiting)
        return DefaultState([states for states, _ in stepped], waiting), alive

    def given_default(
        self, state: DefaultState, today: DefaultInputs, party: int, exposure: Array, draws: Draws
    ) -> Array:
        """Return amounts whose mean is that of an exposure, given the party's default that closes out today.

        If the paths have twins, the amounts on the two are to be added.
        """
        is_path = draws.own.get("is path", 1.0)
        if party >= len(self.parties):
            return is_path * exposure
        if (models := self.parties[party]) and (inputs := today.parties[party]) and models.has_copula is not None:
            tilted = given_default(exposure, inputs["strength"] * models.has_copula, today.at_default[party])
            exposure = jnp.where(models.has_copula, tilted, exposure)
        slot = jax.nn.one_hot(today.read, self.slots, dtype=exposure.dtype, axis=0)[..., None]
        weight = jnp.sum(slot * state.waiting[:, party], axis=0)
        if "share" not in draws.own:
            return exposure * weight
        firms = jnp.array([number for _, number in models.firms] if models else [], int)
        is_firm = jnp.isin(jnp.arange(len(weight)), firms)[:, None]
        # Only what the default adds to the exposure is shared with the twin, so no loading is still independence.
        return exposure * jnp.where(is_firm, is_path + draws.own["share"] * (weight - 1), is_path * weight)
