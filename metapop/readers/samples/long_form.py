"""A table with a row for each site and strategy, to one with a row for each site."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from metapop.errors import suggest
from metapop.readers.names import bare, names_rows, which
from metapop.readers.samples.roles import HEADINGS, Roles, total_of
from metapop.readers.samples.totals import without_odd_totals
from metapop.readers.table import TEXT, Table, first_repeat, groups
from metapop.readers.text_files import Unreadable, check_cells

_MOST_LABELS = 200


class Gathered(NamedTuple):
    # Without its totals.
    table: Table
    roles: Roles
    # By row.
    strategy: np.ndarray
    values: np.ndarray
    sites: np.ndarray
    # The first row of each site, and the columns that tell the sites apart.
    firsts: np.ndarray
    keys: list[int]

    def leading(self) -> Table:
        return self.table.only(self.firsts[self.sites] == np.arange(len(self.table)))

    def amounts(self, strategies: int, unlisted: float) -> np.ndarray:
        check_cells(len(self.firsts) * strategies)
        amounts = np.full((strategies, len(self.firsts)), unlisted, float)
        amounts[self.strategy, self.sites] = self.values
        return amounts


def widened(table: Table, roles: Roles, strategies: Sequence[str]) -> Gathered | None:
    """Gather the rows by site, and note how. Return None if no column lists the strategies."""
    if not (long := gathered(table, roles, strategies)):
        return None
    count, kinds = (table.headings[long.roles.of[role][0]] for role in ("count", "strategy"))
    by, sites = " and ".join(table.headings[k] for k in long.keys), len(long.firsts)
    table.notes.append(
        f"its {len(long.table):,} rows of {count} by {kinds} were gathered "
        + (f"into {sites:,} sites, told apart by {by}" if sites > 1 else "into one site")
    )
    return long


def gathered(
    table: Table,
    roles: Roles,
    strategies: Sequence[str],
    missing: Collection[str] = (),
    are_samples: bool = False,
    further: Sequence[str] = (),
) -> Gathered | None:
    """Find each row's strategy, amount and site. If they `are_samples`, a site may have several.

    A row may have one of some `further` names in place of a strategy. They are numbered after those.
    """
    # Sites may be named A and B as well, so they come last.
    tried = [*roles.of["strategy"], *roles.others, *roles.of["site"] * (not are_samples)]
    found = {k: _strategy_of_rows(table, k, strategies) for k in tried}
    headed = [k for k in roles.of["strategy"] if are_samples and found[k].max() >= 0]
    kinds = max(headed or tried, key=lambda k: (found[k] >= 0).sum(), default=None)
    if kinds is None or found[kinds].max(initial=-1) < 0:
        return None
    roles = roles.giving("strategy", kinds)
    n = [k for k in roles.of["total"] if bare(table.headings[k]) == "n" and not roles.of["count"]]
    numeric = [k for k in roles.others if table.is_numeric(k) and not names_rows(table.headings[k])]
    headed = roles.of["count"][:1] or roles.of["share"][:1]
    counts = headed or [k for k in numeric if k > kinds] or n or numeric
    allowed = [*strategies, *further]
    for k in (n or counts)[:1]:
        table = without_odd_totals(table, k, _strategy_of_rows(table, kinds, allowed) < 0)
    if (wrong := (strategy := _strategy_of_rows(table, kinds, allowed)) < 0).any():
        remedy = suggest(table.cell(kinds, wrong.argmax()), list(filter(None, allowed)))
        if re.fullmatch(HEADINGS["total"], bare(table.cell(kinds, wrong.argmax()))):
            remedy = 'give the size of each sample in a column "total"'
        raise table.fault(kinds, wrong, f", which is not one of game.strategies; {remedy}")
    if names := list(roles.populations):
        roles = replace(
            roles, others=[k for k in roles.others if _strategy_of_rows(table, k, names).min() < 0]
        )
    sites, firsts, keys = _sites(
        table, replace(roles, others=[k for k in roles.others if k not in counts]), strategy, are_samples
    )
    # Each population of a site is a sample of its own.
    parts = [*(roles.populations.values() or [strategies]), further]
    population = np.array([index for index, own in enumerate(parts) for _ in own])
    samples, leads = (
        groups([sites, population[strategy]], len(table)) if names or further else (sites, firsts)
    )
    # Amounts differ within a sample. "n" is its size unless it does, as the counts of dplyr do.
    differing = [k for k in {*n, *numeric} if ((codes := table.labels(k)) != codes[leads][samples]).any()]
    if headed:
        counts = [k for k in n if k in differing] or headed
    elif any(k in differing for k in (*counts, *n)):
        counts = [k for k in {*counts, *n} if k in differing]
    else:
        counts = [*counts, *differing]
    if len(counts) != 1:
        raise Unreadable(
            f"lists the strategies under {table.headings[kinds]}, but {len(counts)} columns could hold their "
            'amounts; name that column, as in columns = { count = "seen" }. If each is a site, make them rows'
        )
    roles, values = roles.giving("count", counts[0]), table.numbers(counts[0], missing, percent=True)
    _check_other_numbers(table, roles, values, samples, leads[samples])
    for index, name in enumerate(names):
        own, rows = leads[population[strategy[leads]] == index], np.full(len(firsts), -1)
        rows[sites[own]] = own
        table, roles = _with_own_totals(table, roles, name, rows[sites])
    return Gathered(table, roles, strategy, values, sites, firsts, keys)


def _with_own_totals(table: Table, roles: Roles, population: str, rows: np.ndarray) -> tuple[Table, Roles]:
    """Repeat a population's totals in all rows of their site, as further columns. They stand in `rows`."""
    totals, width = roles.totals_of(population), len(table.columns)
    columns = [table.columns[k].take(pa.array(rows, mask=rows < 0)) for k in totals]
    columns = [cells.fill_null("") if cells.type == TEXT else cells for cells in columns]
    headings = [table.headings[k] for k in totals]
    return (
        replace(table, headings=table.headings + headings, columns=table.columns + columns),
        replace(roles, of=roles.of | {total_of(population): list(range(width, width + len(totals)))}),
    )


def _strategy_of_rows(table: Table, k: int, strategies: Sequence[str]) -> np.ndarray:
    """Return -1 where a cell names none."""
    codes = table.text(k).dictionary_encode()
    known = np.full(len(codes.dictionary), -1)
    known[:_MOST_LABELS] = [which(label, strategies) for label in codes.dictionary[:_MOST_LABELS].to_pylist()]
    return known[codes.indices.to_numpy()]


def _sites(
    table: Table, roles: Roles, strategy: np.ndarray, are_samples: bool
) -> tuple[np.ndarray, np.ndarray, list[int]]:
    """Return each row's site, each site's first row, and the columns that tell the sites apart."""
    size, (kinds,), places = len(table), roles.of["strategy"], list(roles.named.values())
    keys = [*roles.of["site"], *roles.of["time"]]
    codes = {k: table.labels(k) for k in [*keys, *roles.others]}
    for k in codes.keys() & {0, *roles.of["site"]}:
        if (is_empty := table.matches(k, "")).any() and not is_empty.all():
            raise table.fault(k, is_empty, "; give it in every row")
    # A remark, a row's own number and a strategy's colour name no site.
    further = [
        k
        for k in roles.others
        if not table.matches(k, "").any()
        and 0 < codes[k].max() < size - 1
        and len(groups([codes[k], strategy], size)[1]) > len(np.unique(strategy))
    ]
    keys += [k for k in further if k < kinds and not (are_samples and keys)]
    if not keys + places:
        keys = [k for k in roles.others if k in further or (k < kinds and not table.is_numeric(k))][:1]
    positions, further = [table.numbers_or_nan(k) for k in places], [k for k in further if k not in keys]
    while rows := first_repeat([*(codes[k] for k in keys), *positions, strategy], size):
        if not further:
            remedy = 'name the column of sites, as in columns = { site = "place" }'
            if are_samples:
                remedy = 'name the column of sites in fit.site, or number the samples in a column "replicate"'
            raise Unreadable(
                f"{' and '.join(map(table.place, rows))} both give {table.cell(kinds, rows[0])} at one site"
                f"{' and time' * are_samples}; add them up, or {remedy}"
            )
        keys.append(further.pop(0))
    named, leads = groups([codes[k] for k in keys], size)
    sites, firsts = groups([named, *positions], size)
    if keys and len(firsts) > len(leads) and not first_repeat([named, strategy], size):
        row = (sites != sites[leads[named]]).argmax()
        lines = f"{table.place(leads[named[row]])} and {table.place(row)}"
        raise Unreadable(f"{lines} put one {table.headings[keys[0]]} in two places; give it one")
    return sites, firsts, keys + places


def _check_other_numbers(
    table: Table, roles: Roles, values: np.ndarray, sites: np.ndarray, leads: np.ndarray
) -> None:
    """Refuse a total that differs within a site, and shares that do not follow from the counts."""
    sizes = np.bincount(sites, values)[sites]
    for k in roles.of["total"]:
        sizes = table.numbers_or_nan(k, percent=True)
        if (wrong := np.nan_to_num(sizes) != np.nan_to_num(sizes[leads])).any():
            remedy = 'give a site one total, or set columns = { total = "" } if it is something else'
            raise table.fault(k, wrong, f", unlike in {table.place(leads[wrong.argmax()])}; {remedy}")
    for k in roles.of["share"] if "count" not in roles.stated else ():
        given = table.numbers_or_nan(k, percent=True)
        misses = [np.abs(given / whole * sizes - values) > 0.01 * sizes for whole in (1, 100)]
        if (wrong := min(*misses, np.abs(given - values) > 0, key=np.sum)).any():
            choices = (f'columns = {{ count = "{table.headings[j]}" }}' for j in (k, *roles.of["count"]))
            remedy = f"name the one to read, with {' or '.join(choices)}"
            raise table.fault(k, wrong, f", which does not follow from the counts; {remedy}")
