"""Par spreads for names that have no CDS, as functions of the quotes of names that do."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from scipy import sparse
from scipy.linalg import block_diag

from xvajax._errors import InputError, choices
from xvajax.numerics import Array, Lookup, pytree

CROSS_SECTION = "cross-section"
# A name's CDS quotes, as positions by their maturity.
Pillars = dict[np.datetime64, int]


class Profile(NamedTuple):
    """A credit name, with its `rating`, `sector` and `region` as traits."""

    name: str
    proxy: str | None
    beta: float
    traits: dict[str, str]
    where: str


@pytree
class Proxies:
    """A derived spread is beta times a quoted one, or times exp(traits · coefficients) of a cross-sectional fit."""

    beta: Float[Array, " derived"]
    direct: Int[Array, " derived"]  # the position of the quoted spread, or −1
    traits: Lookup  # adds up the terms of the fit that apply to each derived spread
    fit: Float[Array, "term quote"]  # least squares, applied to the peers' log spreads
    peers: Int[Array, " quote"]  # the positions of those spreads

    @classmethod
    def of(
        cls, wanted: Sequence[Profile], known: Sequence[Profile], quoted: Mapping[str, Pillars], first: int
    ) -> tuple[Self, dict[str, Pillars], list[str]]:
        """Return the proxies of the `wanted` names, each such name's pillars, and the quoted names that are used.

        `quoted` has the pillars of the names with par spreads. The derived spreads' positions count from `first`.
        """
        proxies = [profile.proxy for profile in wanted if profile.proxy]
        peers = [peer for peer in known if quoted.get(peer.name)] if CROSS_SECTION in proxies else []
        levels = sorted({trait for profile in (*peers, *wanted) for trait in profile.traits.items()})

        def dummies(profile: Profile) -> np.ndarray:
            return np.array([1.0, *(profile.traits[key] == level for key, level in levels)])

        ends = sorted({end for peer in peers for end in quoted[peer.name]})
        samples = [[peer for peer in peers if end in quoted[peer.name]] for end in ends]
        designs = [np.array([dummies(peer) for peer in sample]) for sample in samples]
        fits, pillars, rows = [np.linalg.pinv(design, 1e-9) for design in designs], dict[str, Pillars](), list[tuple]()
        spans = [fit @ design for fit, design in zip(fits, designs, strict=True)]
        nothing = np.zeros(len(ends) * (len(levels) + 1) or 1)
        for profile in wanted:
            if profile.proxy == CROSS_SECTION:
                mix = dummies(profile)
                # A maturity counts only if the peers that quote it settle this mix of traits.
                usable = [n for n, span in enumerate(spans) if np.allclose(mix @ span, mix, atol=1e-6)]
                sources = {ends[n]: (-1, np.kron(np.eye(len(ends))[n], mix)) for n in usable}
            else:
                sources = {end: (position, nothing) for end, position in quoted.get(profile.proxy or "", {}).items()}
            if not sources:
                raise InputError(_unmapped(profile, peers, quoted), profile.where, "proxy")
            pillars[profile.name] = {end: first + len(rows) + n for n, end in enumerate(sources)}
            rows += [(profile.beta, *source) for source in sources.values()]
        beta, direct, traits = map(np.array, zip(*rows, strict=True))
        positions = [quoted[peer.name][end] for end, sample in zip(ends, samples, strict=True) for peer in sample]
        fit = block_diag(*fits) if fits else np.zeros((1, 0))
        used = [peer.name for peer in peers] + [proxy for proxy in proxies if proxy != CROSS_SECTION]
        return cls(beta, direct, Lookup.of(sparse.csr_array(traits)), fit, np.array(positions, int)), pillars, used

    def spreads(self, quotes: Float[Array, " quote"]) -> Float[Array, " derived"]:
        """Return the derived par spreads, as decimals."""
        fitted = jnp.exp(self.traits(self.fit @ jnp.log(quotes[self.peers])))
        return self.beta * jnp.where(self.direct < 0, fitted, quotes[self.direct])

    def slopes(self, quotes: np.ndarray) -> sparse.csr_array:
        """Return the derivatives [derived, quote] of the derived spreads to the quotes."""
        direct, peers = np.asarray(self.direct), np.asarray(self.peers)
        eye = sparse.eye_array(len(quotes), format="csr")
        fitted = self.traits.matrix(len(self.fit)) @ sparse.csr_array(np.asarray(self.fit) / quotes[peers]) @ eye[peers]
        scaled = fitted * np.asarray(self.spreads(quotes))[:, None]
        return sparse.csr_array(scaled + eye[direct] * (np.asarray(self.beta) * (direct >= 0))[:, None])


def _unmapped(profile: Profile, peers: Sequence[Profile], quoted: Mapping[str, Pillars]) -> str:
    if profile.proxy != CROSS_SECTION:
        names = [CROSS_SECTION, *(name for name, pillars in quoted.items() if pillars)]
        remedy = f"add quotes such as cds/{profile.proxy}/5Y, or {choices(profile.proxy, names)}"
        return f"{profile.proxy!r} has no curve of par spreads alone; {remedy}"
    for key, level in profile.traits.items():
        if all(peer.traits[key] != level for peer in peers):
            return f"no name with par spreads has the {key} {level!r}; add one to counterparties, or name a proxy"
    return "the names with par spreads do not tell its rating, sector and region apart; add more, or name a proxy"
