"""The arithmetic intensity of each step on paths, from XLA's own count of operations and of bytes read and written."""

from typing import Any

# One date of one block, in a full batch of the bank's book; and the options in one tile or batch.
_SETS, _CURRENCIES, _TERMS, _DRAWS, _PATHS, _METRICS, _OPTIONS = 64, 5, 60, 9, 512, 6, 64


def counts() -> dict[str, tuple[float, float]]:
    """Return each step's operations and bytes in float64. Each is compiled alone, and an exponential counts as one."""
    import jax
    import jax.numpy as jnp
    import numpy as np

    import xvajax
    from xvajax.capital._sa_ccr import capped_exposure
    from xvajax.exposure import Collateral
    from xvajax.exposure._minimum_transfer import Chances
    from xvajax.numerics import COARSE, black_with_chance, normal_cdf, positive_part
    from xvajax.simulation import Move, combine

    def ones(*shape: int) -> np.ndarray:
        return np.ones(shape)

    terms = xvajax.NettingSet(netting_set="A", counterparty="A", threshold=1e6, minimum_transfer=1e5)
    csa = Collateral.of([terms] * _SETS, [[(ones(1, len(terms.thresholds("bank"))),) * 3] * 2] * _SETS, ["EUR"])[0]
    move = Move(ones(1, 2, _CURRENCIES, _DRAWS), *[ones(1, _CURRENCIES)] * 3)
    value, width, chances = ones(_SETS, _PATHS), _CURRENCIES * _TERMS, Chances.certain(ones(1, _SETS, _PATHS))
    coefficients, basis, gradients = ones(_SETS, width), ones(width, _PATHS), ones(_METRICS, _SETS, _PATHS)

    def advance(move: Move, state: Any, decay: Any, normals: Any) -> Any:
        return (state := move.advance(state, decay, lambda loadings: combine(loadings, normals))), move.paths(
            state, True
        )

    def black(forward: Any, strike: Any, deviation: Any) -> Any:
        return black_with_chance(forward, strike, 1.0, deviation, cdf=normal_cdf)[0]

    steps: dict[str, tuple[Any, ...]] = {
        "Advancing the model": (advance, move, move.start(_PATHS, 1), [ones(_CURRENCIES, 1)] * 2, ones(_DRAWS, _PATHS)),
        "Linear trades: coefficients × terms": (jnp.matmul, coefficients, basis),
        "In reverse, to the coefficients": (jnp.matmul, gradients, basis.T),
        "In reverse, to the terms": (jnp.matmul, coefficients.T, gradients),
        "Swaptions: tables × weights": (jnp.matmul, ones(_OPTIONS, len(COARSE)), ones(len(COARSE), _PATHS)),
        "Caplets and FX options: Black's formula": (black, ones(_OPTIONS, _PATHS), *[ones(_OPTIONS, 1)] * 2),
        "A margin call": (Collateral.transfer, csa, value, value[None]),
        "The same for derivatives, under a minimum transfer": (Collateral._smoothly, csa, value, chances.held, chances),
        "Exposure": (lambda value, held: positive_part(value - held).sum(axis=-1), value, value),
        "SA-CCR with margin": (capped_exposure, value, value, value, ones(), value, ones(_SETS, 1)),
    }
    costs = {name: jax.jit(step).lower(*given).compile().cost_analysis() for name, (step, *given) in steps.items()}
    return {
        name: (cost["flops"] + cost.get("transcendentals", 0), cost["bytes accessed"]) for name, cost in costs.items()
    }
