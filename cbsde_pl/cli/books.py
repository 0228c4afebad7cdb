"""``--rows``: the trades of a CSV file, each alone or all under one limit."""

import dataclasses
import math
import sys
import time
from argparse import Namespace
from collections import defaultdict
from pathlib import Path
from typing import Any

from cbsde_pl.api.batch import Job, Quoting, check_devices, failure
from cbsde_pl.api.batch_folder import BatchFolder, job_digest
from cbsde_pl.api.pricing import quote_for
from cbsde_pl.api.quote import Quote
from cbsde_pl.cli.batches import cautioned, checking, fail, results_of
from cbsde_pl.cli.printing import is_leader, show, show_table
from cbsde_pl.cli.resuming import LOGS, resumable
from cbsde_pl.config.loading import Config
from cbsde_pl.errors import CbsdeError, InputError, nearest
from cbsde_pl.problem.netting import netted
from cbsde_pl.problem.problem import Problem, problem_from
from cbsde_pl.problem.trade_terms import blamed, few_trades
from cbsde_pl.settings import Settings
from cbsde_pl.tables.book import Book, save_rows

#: A book is written whole, so not after each of many quick trades.
_SAVE_SECONDS = 1.0
Results = dict[int, dict[str, Any]]


class Rows:
    """The trades of ``--rows``. They are solved, or with ``quoting`` priced."""

    def __init__(self, config: Config, arguments: Namespace, quoting: Quoting | None) -> None:
        self.arguments, self.quoting = arguments, quoting
        check_devices(config, arguments.jobs, arguments.scheduler, quoting)
        path, is_netted = Path(arguments.rows).expanduser(), bool(quoting and arguments.netted)
        changes = arguments.changes if quoting else None
        self.book = Book(path, config, arguments.decimal, arguments.encoding, changes, is_netted)
        self.folder = Path(arguments.out or LOGS / f"{'prices' if quoting else 'book'}_{path.stem}").expanduser()
        self.file = self.folder / ("netted.csv" if is_netted else "priced.csv")
        if self.file.exists() and self.file.samefile(path):
            raise InputError(f"{self.file} would be overwritten by its own prices. Choose another --out.")

    def each_alone(self) -> Results:
        """By the row's place. The table is written as they come."""
        book, folder, file = self.book, BatchFolder(self.folder), self.file
        results, jobs, places = Results(), {}, defaultdict[str, dict[int, tuple[str, ...]]](dict)
        for place, cells in enumerate(checking(book.rows, "rows")):
            try:
                job = Job.of(book.trade(cells), self.quoting)
            except InputError as error:
                results[place] = failure(error)
            else:  # named by its contents, so that rows may be added, mended and sorted between two runs
                name = f"trade_{job_digest(job)}"
                jobs[name] = job
                places[name][place] = job.cautions
        if results and jobs and is_leader():
            first = min(results)
            cause = f"The first is row {book.lines[first]}: {results[first]['failure']}"
            print(f"{len(results):,} of the rows cannot be priced. {cause}", file=sys.stderr)
        saved = -math.inf
        with resumable(folder.path, sys.argv[1:]):
            try:
                for name, result in results_of(jobs, folder, self.arguments):
                    results |= {place: cautioned(result, cautions) for place, cautions in places[name].items()}
                    if is_leader() and time.monotonic() - saved > _SAVE_SECONDS:
                        save_rows(book.priced(results), file)
                        saved = time.monotonic()
            finally:
                # A command that got no further than its start leaves an earlier one's prices alone.
                if is_leader() and (saved > -math.inf or not jobs or not file.exists()):
                    save_rows(book.priced(results), file)
        return results

    def show_each(self) -> None:
        results = self.each_alone()
        header, *rows = self.book.priced(results)
        if not self.arguments.json:
            cut = ([c[:57] + "..." if isinstance(c, str) and len(c) > 60 else c for c in row] for row in rows)
            show_table([dict(zip(header, row, strict=True)) for row in cut])
        show([dict(zip(header, row, strict=True)) for row in rows], [("table", str(self.file))], self.arguments.json)
        if failed := sum("failure" in result for result in results.values()):
            fail(CbsdeError(f"{failed} of {len(rows)} trades have no price. Their rows in {self.file} say why."))

    def as_one(self) -> Problem:
        """A book with a row left out is another book, so one bad row stops it."""
        book, trades = self.book, dict[str, Problem]()
        for name, line, cells in checking([*zip(book.names, book.lines, few_trades(book.rows), strict=True)], "rows"):
            with blamed(f"{book.table.path}, row {line}"):
                trades[name] = problem_from(book.trade(cells))
        for name in (name for name in self.arguments.adds if name not in trades):
            raise InputError(f"--adds {name} is no trade of the book. {nearest(name, trades)}")
        return netted(trades)

    def by_trade(self, quote: Quote, settings: Settings) -> dict[str, Any]:
        """The figures of each trade of the book that ``quote`` is for, which are written to the table too."""
        trades, results, book = quote.marginal_costs(), self.each_alone(), quote.problem
        for place, trade in enumerate(trades):
            if "failure" in (alone := results[place]):  # the book may have a price where a trade has none
                trade["failure"] = alone["failure"]
            else:
                trade |= {"alone": alone["price"], "alone_error": alone["error"]}
            if trade["name"] in self.arguments.adds:
                trade |= _adds(quote, [terms for terms in book.trades if terms["name"] != trade["name"]], settings)
        added = {"marginal_cost": "marginal_cost", "marginal_error": "error", "adds": "adds"}
        header, *rows = self.book.priced(results)
        more = ([*row, *(trade.get(key) for key in added.values())] for row, trade in zip(rows, trades, strict=True))
        save_rows([[*header, *added], *more], self.file)
        if any("failure" in trade for trade in trades):
            return {"trades": trades, "alone": None, "alone_error": None}
        sums = {key: sum(trade[key] or 0.0 for trade in trades) for key in ("alone", "alone_error")}
        return {"trades": trades, **sums}


def _adds(quote: Quote, others: list[Any], settings: Settings) -> dict[str, float | None]:
    if not others:
        return {"adds": quote.price, "adds_error": quote.error}
    rest = quote_for(dataclasses.replace(quote.problem, trades=others), settings, quote.method, True, side=quote.side)
    return {"adds": quote.price - rest.price, "adds_error": (quote.error or 0.0) + (rest.error or 0.0)}
