"""Assembles the tables of one run from its figures, and saves them."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from xvajax._calculator import Calculator
from xvajax._errors import InputError
from xvajax._stopwatch import timed
from xvajax.execution import Run, estimates, independent, market_values, real_world_pfe, trade_values, worst_cases
from xvajax.io import check_folder, check_formats
from xvajax.job import BOOK, Job
from xvajax.numerics import standard_error
from xvajax.report import booked_tables, ticket_tables, write_results


@dataclass(frozen=True)
class Results:
    """The tables of a job at one set of quotes. The methods of `Engine` say what each of them holds."""

    calculator: Calculator
    run: Run

    def calibration(self) -> pd.DataFrame:
        return self.calculator.tables.calibration(self.run.implied(), self.run.quotes)

    def model(self) -> pd.DataFrame:
        return self.calculator.tables.model(self.run)

    def npv(self) -> pd.DataFrame:
        calculator, run = self.calculator, self.run
        values, linear, errors = trade_values(run)
        calculator.review_values(run)
        return calculator.tables.npv(values, linear + market_values(run, calculator.scale), errors)

    def breaks(self) -> pd.DataFrame:
        calculator, portfolio = self.calculator, self.calculator.resolved.portfolio
        if not (booked := portfolio.booked_values()):
            raise InputError("has no trade with a booked_value; add that column to the trades", calculator.job.where)
        values, _, errors = trade_values(self.run)
        scales = {trade.trade: scale for trade, scale in zip(portfolio.trades, calculator.scale, strict=True)}
        return calculator.tables.breaks({name: scales[name] * value for name, value in booked.items()}, values, errors)

    def xva(self) -> pd.DataFrame:
        calculator, run = self.calculator, self.run
        figures = run.once(estimates).xva
        calculator.review_values(run)
        return calculator.tables.xva(figures, run.once(independent) if run.resolved.setup.wrong_way.any else {})

    def worst_case(self) -> pd.DataFrame:
        return self.calculator.tables.worst_case(self.run.once(estimates).xva["cva"].value, self.run.once(worst_cases))

    def exposure(self) -> pd.DataFrame:
        more = {"pfe_real_world": self.run.once(real_world_pfe)} if self.calculator.job.real_world else {}
        return self.calculator.tables.exposure(self.run.once(estimates).profiles | more)

    def capital(self) -> pd.DataFrame:
        if not self.calculator.job.capital:
            raise InputError("has no [capital] section; add one", self.calculator.job.where)
        return self.calculator.tables.capital(self.run.once(estimates).capital)

    def sa_cva(self) -> pd.DataFrame:
        capital, by_class = self.run.once(self.calculator.sa_cva)[0]
        return self.calculator.tables.sa_cva(self.calculator.sa_cva_plan.charge.classes, by_class, capital)

    def findings(self, name: str) -> pd.DataFrame:
        """Return the table `balance_sheet` or `clearing`."""
        return self.calculator.tables.findings(self.run.once(self.calculator.analysis(name).findings).figures)

    def through_time(self, name: str) -> pd.DataFrame:
        """Return the profiles of the `balance_sheet` or of `clearing`."""
        analysis = self.calculator.analysis(name)
        profiles, held_out = self.run.once(analysis.findings).profiles, self.run.once(analysis.held_out)
        return self.calculator.tables.through_time(analysis.resolved.dates, profiles, held_out)

    def risk(self, metric: str | None, std_errors: bool | None, *, sampled: bool = False) -> pd.DataFrame:
        """Return the jacobian. If it is `sampled`, its reverse pass also gives the tickets their noise."""
        calculator, run, settings = self.calculator, self.run, self.calculator.job.risk
        of_book = [calculator.metric(metric)] if metric else calculator.book_metrics
        wanted = of_book if metric or settings.by_set is None else settings.by_set
        by_set = [name for name in calculator.set_metrics if name in wanted]
        jacobian = calculator.jacobian(run, by_set, of_book, sampled=sampled)
        sets = {name: jacobian.by_set[name] for name in by_set}
        book = {name: jacobian.of_book[name] for name in of_book}
        if settings.std_errors if std_errors is None else std_errors:
            spread = calculator.jacobian_errors(run, by_set, of_book)
            errors = {name: standard_error(spread.samples[name].T) for name in of_book}
            return calculator.tables.risk(sets, book, run.quotes, errors, spread.by_set)
        learned = calculator.learned_gradients(run, of_book)
        return calculator.tables.risk(sets, book, run.quotes, {name: found.error for name, found in learned.items()})

    def tickets(self, metric: str | None) -> dict[str, pd.DataFrame]:
        """Return the tickets, and the tables of what they leave."""
        return ticket_tables(self.calculator.tickets(self.run, metric))

    def hedges(self, metric: str, netting_set: str) -> dict[str, pd.DataFrame]:
        """Return the tables `hedges` and `unhedged`."""
        calculator, quotes = self.calculator, self.run.quotes
        notionals, left = calculator.hedge(self.run, metric, netting_set)
        hedges = calculator.tables.hedges(notionals, calculator.instruments.tickets, quotes)
        return {"hedges": hedges, "unhedged": calculator.tables.unhedged(left, quotes)}

    @timed("tables")
    def every_table(self, metric: str | None) -> dict[str, pd.DataFrame]:
        """Return all that the job asks for, by the names of their files."""
        self.calculator.check_for_hedges(metric or "total")
        with self.calculator.compiling_ahead():
            return self._values() | self._risks(metric)

    def save(self, folder: Path, given: Job, metric: str | None, format: str | Sequence[str]) -> None:
        """Write every table and the report. `given` is the job as the user wrote it."""
        formats = check_formats(format)
        check_folder(folder)
        write_results(folder, given, self.every_table(metric), metric, formats, self.calculator.job.simulation.paths)

    def _values(self) -> dict[str, pd.DataFrame]:
        calculator, job = self.calculator, self.calculator.job
        self._report("Calibrating")
        tables = {"calibration": self.calibration(), "model": self.model(), "xva": self.xva(), "npv": self.npv()}
        tables |= {"exposure": self.exposure(), "warnings": calculator.review.table()}
        if calculator.resolved.portfolio.booked_values():
            tables["breaks"] = self.breaks()
        if job.capital:
            tables["capital"] = self.capital()
        if job.capital and job.capital.sa_cva:
            self._report("Computing SA-CVA")
            tables["sa_cva"] = self.sa_cva()
        if job.xva.worst_case:
            tables["worst_case"] = self.worst_case()
        for name in calculator.analyses:
            tables |= {name: self.findings(name), f"{name}_profiles": self.through_time(name)}
        return tables

    def _risks(self, metric: str | None) -> dict[str, pd.DataFrame]:
        tables = {"risk": self.risk(None, None, sampled=True)}
        self._report("Hedging")
        tables |= self.hedges(metric or "total", BOOK) | self.tickets(metric)
        return tables | booked_tables(self.run, self.calculator.instruments, tables["tickets"])

    def _report(self, work: str) -> None:
        if self.calculator.workers.progress:
            self.calculator.workers.progress(work, 0, 1)
