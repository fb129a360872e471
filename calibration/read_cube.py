"""Reads a job's swaption cube and caplet volatilities, and differentiates a point of the cube to the quotes.

The market in `volatility_cube` is synthetic.

usage: python calibration/read_cube.py
"""

from pathlib import Path

import jax
import numpy as np
import pandas as pd

import xvajax

JOB = Path(__file__).with_name("volatility_cube")
INDEX = "EUR-EURIBOR-6M"


def main() -> dict[int, float]:
    """Print the cube, and return the 5Yx10Y smile by its offset in basis points."""
    engine = xvajax.Engine(xvajax.load(JOB))
    cubes = engine.volatilities()
    swaptions, caplets = cubes["swaptions", INDEX], cubes["caps", INDEX]
    fits = pd.DataFrame(swaptions.sabr())
    print("SABR's fits:", fits.round(4).to_string(index=False), sep="\n")

    point = fits.query("expiry.round() == 5 and tenor == 10").iloc[0]
    offsets = np.arange(-400, 401, 100)
    smile = swaptions.normal_volatility(point.expiry, point.tenor, point.forward, point.forward + offsets / 1e4)
    print("The 5Yx10Y smile, in bp:", pd.Series(1e4 * smile, offsets).round(1).to_string(), sep="\n")

    years, strikes = np.array([1.0, 4.0, 8.0, 15.0]), np.arange(6) / 100
    table = pd.DataFrame(1e4 * caplets.normal_volatility(years[:, None], 0.025, strikes), years, strikes)
    print("Caplets by expiry and strike, in bp:", table.round(1).to_string(), sep="\n")

    def between_quotes(quotes: jax.Array) -> jax.Array:
        return engine.volatilities(quotes)["swaptions", INDEX].normal_volatility(7.0, 10.0, 0.031, 0.0385)

    shares = pd.Series(jax.grad(between_quotes)(engine.quotes), engine.quote_ids)
    print("What the 7Yx10Y at +75bp is made of:", shares[shares.abs() > 0.02].round(2).to_string(), sep="\n")
    return dict(zip(offsets.tolist(), smile.tolist(), strict=True))


if __name__ == "__main__":
    main()
