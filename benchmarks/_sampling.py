"""The spread of figures over seeds: with control variates, with importance sampling, and on stopping at a tolerance."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from benchmarks._book import BOOK
from benchmarks._measure import warm
from benchmarks._models import FOLDER

METRICS, _SEEDS, _STRUCTURAL_SEEDS = ("cva", "dva", "fva"), 100, 24
_RATES, _THRESHOLDS, _NEVER_CALLED = (0.015, 0.023, 0.031), (0, 250_000), 1e12
_SCRAMBLES, _RESAMPLES = 320, 2000


def _run(job: Any) -> Any:
    import xvajax
    from xvajax.engine import calculator_of

    return calculator_of(xvajax.Engine(job)).run()


class _Swaps:
    """A synthetic five-year swap at each of three rates, in a netting set for each threshold and one with no CSA."""

    def __init__(self, thresholds: tuple[float, ...]) -> None:
        import jax

        import xvajax
        from xvajax.execution import simulate

        job, sets, trades = xvajax.load(BOOK), [], []
        terms = {"side": "receive", "notional": 1e7, "index": "EUR-EURIBOR-6M", "start": "2025-10-17"}
        for number, (threshold, rate) in enumerate(product((None, *thresholds), _RATES)):
            csa = {} if threshold is None else {"threshold": threshold, "margin_period": "2W"}
            sets.append({"netting_set": f"S{number}", "counterparty": job.netting_sets[0].counterparty} | csa)
            trades.append(
                xvajax.Swap(trade=f"T{number}", netting_set=f"S{number}", rate=rate, end="2030-10-17", **terms)
            )
        run = _run(job.replace(trades=trades, netting_sets=sets))
        means = {name: samples[..., 0] for name, samples in run.once(simulate).profiles.items()}

        def totals(profiles: dict[str, Any]) -> Any:
            xva = run.aggregator.settings.with_sums(run.aggregator.adjust(run.terms, profiles)[0])
            return jax.numpy.stack([xva[metric].sum() for metric in METRICS])

        # These adjustments are linear in the profiles, so each path has a figure of its own.
        self._task, self._weights = run.task(0), jax.device_get(jax.jit(jax.jacrev(totals))(means))
        np.testing.assert_allclose(self.by_path(0)[0].mean(axis=-1).sum(axis=1), totals(means), rtol=1e-6)

    def by_path(self, chunk: int, **settings: Any) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Return the figures [metric, netting set, path] and the profiles, with other `settings` of the sampler."""
        cube = self._task.by_path(replace(self._task.sampler, **settings).blocks(chunk))
        cube |= {"ene": cube["epe"] - cube["gap"]}
        cube |= {"funding_need": np.maximum(cube["need"], 0), "funding_surplus": np.maximum(-cube["need"], 0)}
        parts = (np.einsum("mds,dsp->msp", self._weights[name], cube[name]) for name in cube.keys() & self._weights)
        return sum(parts), cube


def control_variates() -> dict[str, np.ndarray]:
    """Return the variance without controls over that with them, as [metric, netting set], for each kind of set.

    The controls are a set's discounted values on each grid date and at each close-out.
    """
    swaps, count, gains, plain = _Swaps((*_THRESHOLDS, _NEVER_CALLED)), len(_RATES), {}, {}
    known = None
    for sequence in ("Sobol", "pseudo-random"):
        runs = []
        for seed in range(_SEEDS):
            figures, cube = swaps.by_path(0, seed=seed, sobol=sequence == "Sobol")
            figures = figures[:, :-count].reshape(-1, count, figures.shape[-1]).swapaxes(0, 1)
            controls = np.concatenate([cube["value"][:, :count], cube["gap"][:, -count:]]).swapaxes(0, 1)
            centred = controls - controls.mean(axis=-1, keepdims=True)
            slopes = figures @ centred.mT @ np.linalg.pinv(centred @ centred.mT, 1e-10, hermitian=True)
            runs.append((figures.mean(axis=-1), controls.mean(axis=-1), slopes))
        figures, controls, slopes = map(np.stack, zip(*runs, strict=True))
        # The mean over all the Sobol runs stands for the one that is known.
        known = controls.mean(axis=0) if known is None else known
        plain[sequence] = figures.var(axis=0)
        gains[sequence] = plain[sequence] / (figures - np.einsum("nrfc,nrc->nrf", slopes, controls - known)).var(axis=0)
    ratios = {f"Controls, on {sequence} paths": gain for sequence, gain in gains.items()}
    ratios["Sobol in place of pseudo-random paths"] = plain["pseudo-random"] / plain["Sobol"]
    return {
        f"{name}, {kind}": gain.T.reshape(len(METRICS), -1)[:, sets]
        for name, gain in ratios.items()
        for kind, sets in {"no CSA": slice(count), "a CSA": slice(count, None)}.items()
    }


def stopping() -> dict[int, tuple[float, float, float]]:
    """Return, by replications, the true error over the tolerance and over that reported, and the intervals' cover.

    Runs are resampled from many scrambles, against tolerances that need from 4,096 to 16,384 paths. The most is 32,768.
    """
    from scipy.stats import t

    swaps, generator, found = _Swaps(()), np.random.default_rng(0), {}

    def scrambles(seed: int) -> np.ndarray:
        return np.hstack([swaps.by_path(chunk, seed=seed)[0][0, 1].reshape(8, -1) for chunk in range(8)])

    points = np.vstack([scrambles(seed) for seed in range(_SCRAMBLES // 8)])
    for count in (8, 16, 32):
        means = np.stack([points[:, : (4096 << n) // count].mean(axis=1) for n in range(4)])
        means -= means.mean(axis=1, keepdims=True)
        runs = means[:, generator.integers(_SCRAMBLES, size=(_RESAMPLES, count))]
        misses, errors = runs.mean(axis=-1), runs.std(axis=-1, ddof=1) / count**0.5
        tolerances = np.geomspace(*means.std(axis=1)[[0, -2]] / count**0.5, _RESAMPLES)
        is_met = errors <= tolerances
        stop = np.where(is_met.any(axis=0), is_met.argmax(axis=0), -1), np.arange(_RESAMPLES)
        miss, error = misses[stop] / tolerances, errors[stop] / tolerances
        cover = np.mean(np.abs(miss) <= t.ppf(0.975, count - 1) * error)
        found[count] = np.mean(miss**2) ** 0.5, (np.mean(miss**2) / np.mean(error**2)) ** 0.5, cover
    return found


def importance_sampling(is_on: bool) -> tuple[np.ndarray, float]:
    """Return the structural sample's CVA on 4,096 paths as [seed, netting set], and the CPU seconds of a warm run."""
    import xvajax
    from xvajax.engine import calculator_of
    from xvajax.execution import estimates

    job = xvajax.load(FOLDER / "structural")
    engine = xvajax.Engine(job.replace(simulation=job.simulation.replace(paths=4096, importance_sampling=is_on)))
    seconds, run = warm(engine.xva, engine.quotes)["cpu"], calculator_of(engine).run()

    def by_seed() -> Iterator[np.ndarray]:
        """Keep the regressions, whose training paths add no noise that twins could take away."""
        for seed in range(_STRUCTURAL_SEEDS):
            resolved = run.resolved.with_chunks(engine.job)
            resolved.sampler = replace(resolved.sampler, seed=seed)
            yield estimates(run.with_chunks(resolved)).xva["cva"].value[:-1]

    return np.stack(list(by_seed())), seconds
