"""Defaults that are drawn, several times on each market path, with the likelihood ratios that carry their risk."""

import zlib
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.special import log_ndtr

from xvajax._errors import InputError, choices
from xvajax.bank._conditional import frozen
from xvajax.job import CommonShock
from xvajax.numerics import Array, pytree, safe_divide, stratified_normals


@pytree
class Shocks:
    """Each name has a shock of its own, which takes the part of its hazard rate that the common ones leave."""

    members: Float[Array, "shock party"]  # 1 for the names that each common shock strikes
    share: Float[Array, " shock"]  # of the least hazard rate among those names

    @classmethod
    def of(cls, shocks: Sequence[CommonShock], names: Sequence[str], key: str) -> Self:
        for name in (name for shock in shocks for name in shock.names or () if name not in names):
            raise InputError(f"{name!r} is not one of those who can default; {choices(name, names)}", key=key)
        rows = [[name in (shock.names or names) for name in names] for shock in shocks]
        members = np.reshape(rows, (len(shocks), len(names)))
        share = np.array([shock.share for shock in shocks], float)
        for number in np.flatnonzero(share @ members >= 1).tolist():
            raise InputError(f"the shares of {names[number]!r} add up to 100% or more; lower them", key=key)
        return cls(1.0 * members, share)

    def thresholds(
        self, names: Sequence[str], shape: tuple[int, int], seed: list[int]
    ) -> Float[np.ndarray, "shock draw path"]:
        """Draw unit exponentials. A shock comes when its integrated intensity reaches its draw.

        A name's own draws do not depend on which other names there are.
        """
        keys = [[0, zlib.crc32(name.encode())] for name in names] + [[1, n] for n in range(len(self.share))]
        normals = [stratified_normals((shape[0] * shape[1],), [*seed, *key]) for key in keys]
        return -log_ndtr(np.reshape(normals, (-1, *shape)))

    def steps(self, hazard: Float[Array, "grid party #path"]) -> Float[Array, "grid shock #path"]:
        """Return each shock's intensity. Like `hazard`, it is integrated over the step."""
        common = self.share[:, None] * jnp.min(jnp.where(self.members[..., None] > 0, hazard[:, None], 1e3), axis=2)
        return jnp.concatenate([hazard - jnp.einsum("gn,tgp->tnp", self.members, common), common], axis=1)

    def over_dates(self, hazard: Array, thresholds: Array, work: Callable[..., Any], inputs: Any) -> tuple[Any, Array]:
        """Return the results of `work(alive, defaulting, inputs)` on each date, and the likelihood ratios.

        `alive` and `defaulting` are [name, draw, path]. `hazard` [date, name, path or 1] is integrated over the step
        that follows each date. The ratios [date, sample] are 1, and their derivatives are those of the log chance of
        all that has happened by the date.
        """
        members, count, steps = self.members, hazard.shape[1], self.steps(hazard)[:, :, None]
        ends = frozen(jnp.cumsum(steps, axis=0))

        def alive(spared: Array) -> Array:
            return spared[:count] * (jnp.tensordot(members.T, 1 - spared[count:], 1) == 0)

        @jax.checkpoint
        def on_date(today: tuple[Any, ...]) -> tuple[Any, Array]:
            step, start, end, inputs_today = today
            before, after = 1.0 * (thresholds > start), 1.0 * (thresholds > end)
            slope = (before - after) * safe_divide(1.0, jnp.expm1(frozen(step))) - after
            score = jnp.sum(slope * (step - frozen(step)), axis=0)
            return work(alive(before), alive(before) - alive(after), inputs_today), score.ravel()

        results, scores = jax.lax.map(on_date, (steps, jnp.concatenate([0 * ends[:1], ends[:-1]]), ends, inputs))
        return results, 1 + jnp.cumsum(scores, axis=0) - scores
