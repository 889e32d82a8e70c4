"""From a table, wide or long, to samples of sites at their times."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from metapop.readers.names import names_rows
from metapop.readers.samples.counts import MISSING, observed_amounts
from metapop.readers.samples.long_form import Gathered, gathered
from metapop.readers.samples.observed_roles import Layout, find_layout
from metapop.readers.samples.reading import Samples, by_role, selected, strategies_in, wide_amounts
from metapop.readers.samples.roles import Simplices
from metapop.readers.samples.totals import samples_among, without_untimed_totals
from metapop.readers.table import Table, groups
from metapop.readers.text_files import Unreadable
from metapop.readers.times import read_times
from metapop.wording import Remark, listed


@dataclass(frozen=True, eq=False)
class Observations:
    """Samples, sorted by site and then by time."""

    # As written, in the order of first appearance; ("",) with no column of sites.
    sites: tuple[str, ...]
    # By sample: its site, and its time since the origin. That is in days for dates, and NaN with no column.
    site: np.ndarray
    times: np.ndarray
    # By (sample, strategy). A role that a sample lacks has zeros.
    amounts: np.ndarray
    # By (sample, variable), with NaN where one was not measured.
    values: np.ndarray
    # By the scenario's name, and then by site.
    covariates: dict[str, np.ndarray]
    # The number of each sample's line or row, as `unit` says.
    lines: np.ndarray
    unit: str
    origin: float | pd.Timestamp
    time_heading: str
    notes: tuple[str, ...]


def read_observations(
    source: Table,
    simplices: Simplices,
    covariates: Sequence[str],
    variables: Sequence[str] = (),
    *,
    time: str | None,
    site: Sequence[str] | None,
    origin: Any,
    are_counts: bool,
    columns: Mapping[str, str],
    select: Mapping[str, Any],
) -> Observations:
    """Read the samples of a table. `covariates` are the names that a column may set for each site."""
    if not len(source):
        raise Unreadable("has no rows; give at least one below the headings")
    table = selected(replace(source, notes=list(source.notes)), select)
    stated = {"time": None if time is None else [time], "site": site}
    layout = find_layout(table, simplices, covariates, variables, stated, columns, select)
    written = without_untimed_totals(table, layout.time)
    times, start = (
        read_times(written, layout.time[0], origin) if layout.time else (np.full(len(written), np.nan), 0.0)
    )
    plain = _with_plain_keys(written, layout, times)
    long = _long_form(plain, layout, variables)
    samples, rests = _samples(plain, long, layout)
    of_rows = long.sites if long else np.arange(len(plain))
    values = np.full((len(samples.table), len(variables)), np.nan)
    for k, name in enumerate(variables):
        values[:, k] = _measured(plain, long, layout.variables.get(name), len(samples.amounts) + k)
    amounts, unread = _amounts(samples, rests, are_counts), _unread(samples, layout)
    keep = samples_among(samples.table, amounts, layout.time, layout.site, unread)
    rows, table = samples.source.only(keep[of_rows]), samples.table.only(keep)

    def among(larger: Table, lines: np.ndarray) -> np.ndarray:
        return np.searchsorted(larger.lines, lines)

    for k in layout.site:
        if (is_empty := rows.matches(k, "")).any():
            raise rows.fault(k, is_empty, "; give the site in every row")
    sites, firsts = groups([rows.labels(k) for k in layout.site], len(rows))
    labels = [written.text(k).take(among(written, rows.lines[firsts])).to_pylist() for k in layout.site]
    by_site = {name: _covariate(rows, layout, name, sites, firsts) for name in layout.covariates}
    sites, times = sites[among(rows, table.lines)], times[among(written, table.lines)]
    _note_pooling(
        table,
        layout,
        unread,
        groups([sites, times], len(table)),
        min(samples.columns or layout.variables.values()),
    )
    order = np.lexsort((times, sites))
    return Observations(
        sites=tuple(map(" ".join, zip(*labels, strict=True))) or ("",),
        site=sites[order],
        times=times[order],
        amounts=amounts.T[keep][order],
        values=values[keep][order],
        covariates=by_site,
        lines=table.lines[order],
        unit=table.unit,
        origin=start,
        time_heading="".join(table.headings[k] or "date" for k in layout.time),
        notes=tuple(dict.fromkeys(table.notes)),
    )


def _with_plain_keys(table: Table, layout: Layout, times: np.ndarray) -> Table:
    """Write times and sites in one way each, so that 1 and 1.0 are one."""
    cells = {k: pc.replace_substring_regex(table.text(k), r"^(-?[0-9]+)\.0+$", r"\1") for k in layout.site}
    cells |= {k: pa.array(times) for k in layout.time}
    return replace(table, columns=[cells.get(k, column) for k, column in enumerate(table.columns)])


def _long_form(table: Table, layout: Layout, variables: Sequence[str]) -> Gathered | None:
    """Return None if the table is wide. A row may name a variable; or nothing, if that has a column."""
    roles, strategies = layout.roles, strategies_in(layout.roles.simplices)
    if roles.named:
        return None
    # Replicates tell samples apart, whether or not they are sites.
    keys = {"time": [*layout.time, *roles.of["time"]], "site": [*layout.site, *roles.of["site"]]}
    further = [*variables, *[""] * bool(layout.variables)]
    long = gathered(table, replace(roles, of=roles.of | keys), strategies, MISSING, True, further)
    if long and (wrong := (long.strategy == len(strategies) + len(variables)) & ~np.isnan(long.values)).any():
        raise long.table.fault(long.roles.of["strategy"][0], wrong, "; give the strategy of its number")
    return long


def _measured(table: Table, long: Gathered | None, k: int | None, index: int) -> np.ndarray:
    """Return a variable by sample: from its column k, or from the long form's rows with this `index`."""
    table = long.table if long else table
    values = np.full(len(table), np.nan) if k is None else table.numbers(k, MISSING)
    if not long:
        return values
    values, found = np.where(long.strategy == index, long.values, values), np.full(len(long.firsts), np.nan)
    is_given = ~np.isnan(values)
    found[long.sites[is_given]] = values[is_given]
    if k is not None and (wrong := is_given & (values != found[long.sites])).any():
        raise table.fault(k, wrong, ", unlike in another row of its sample; give a sample one value")
    return found


def _samples(table: Table, long: Gathered | None, layout: Layout) -> tuple[Samples, dict[str, int | None]]:
    """Return the samples, and the roles that the table has.

    Each of those has the place of its strategy that is the rest, if one is.
    """
    roles, strategies = layout.roles, strategies_in(layout.roles.simplices)
    columns = [roles.named[name] for name in strategies if name in roles.named]
    rests: dict[str, int | None] = {}
    if not long:
        given = {role: own for role, own in roles.simplices.items() if roles.named.keys() & own}
        amounts = np.full((len(strategies), len(table)), np.nan)
        for role, own in (given if given or layout.variables else roles.simplices).items():
            rows = list(map(strategies.index, own))
            amounts[rows] = wide_amounts(table, replace(roles, simplices={role: own}), own, MISSING)
            rests[role] = next((k for k, name in enumerate(own) if name not in roles.named), None)
        return Samples(table, roles, amounts, table, columns, False), rests
    amounts = long.amounts(max(len(strategies), long.strategy.max() + 1), 0)[: len(strategies)]
    samples = Samples(long.leading(), long.roles, amounts, long.table, long.roles.of["count"], True)
    for role, own in roles.simplices.items():
        rows = list(map(strategies.index, own))
        # A role whose rows are all empty or missing was not sampled, whichever strategies it lists.
        is_filled = np.isin(long.strategy, rows) & ~np.isnan(long.values)
        amounts[np.ix_(rows, np.bincount(long.sites, is_filled) == 0)] = np.nan
        if len(unlisted := np.flatnonzero(~np.isin(rows, long.strategy)).tolist()) == len(own):
            continue
        has_total = long.roles.totals_of(role) if roles.populations else long.roles.of["total"]
        rests[role] = unlisted[0] if len(unlisted) == 1 and (has_total or len(own) == 2) else None
        if rests[role] is not None:
            amounts[rows[unlisted[0]]] = np.nan
        elif unlisted:
            table.notes.append(f"no row gives {' or '.join(own[k] for k in unlisted)}, which was read as 0")
    return samples, rests


def _amounts(samples: Samples, rests: Mapping[str, int | None], are_counts: bool) -> np.ndarray:
    """Return them by (strategy, sample). Each role has its own total and unit."""
    notes, parts = samples.table.notes, []
    for role, own, part in by_role(samples):
        prefix, earlier = f"{role}: " * bool(samples.roles.populations), len(notes)
        if role not in rests:
            notes.append(_not_observed(samples, own))
        try:
            found = observed_amounts(part, own, rests[role], are_counts) if role in rests else part.amounts
        except Unreadable as error:
            raise Unreadable(f"{prefix}{error}") from None
        notes[earlier:] = [type(note)(prefix + note) for note in notes[earlier:]]
        parts.append(np.nan_to_num(found))
    return np.vstack(parts)


def _not_observed(samples: Samples, strategies: Sequence[str]) -> str:
    """Warn only if the table has numbers that may be this role's."""
    table, note = samples.table, f"nothing gives {' or '.join(strategies)}, so it was read as not observed"
    spare = [k for k in samples.roles.others if table.is_numeric(k) and not names_rows(table.headings[k])]
    if samples.is_long or not spare:
        return Remark(note)
    headings = listed(f'"{table.headings[k]}"' for k in spare[:5])
    return f"{note}; if its numbers are among {headings}, give their headings in fit.columns"


def _unread(samples: Samples, layout: Layout) -> list[int]:
    """Return the columns that may tell samples apart, but are neither the site nor the time."""
    table, read = samples.table, [*samples.columns, *samples.roles.of["strategy"]]
    labels = [k for k in layout.roles.others if names_rows(table.headings[k]) or not table.is_numeric(k)]
    return [k for k in (*layout.roles.of["site"], *layout.roles.of["time"], *labels) if k not in read]


def _covariate(table: Table, layout: Layout, name: str, sites: np.ndarray, firsts: np.ndarray) -> np.ndarray:
    k = layout.covariates[name]
    unset = f'If it is not to set {name}, set fit.columns = {{ {name} = "" }}'
    try:
        values = table.numbers(k, ("true", "yes", "false", "no"))
    except Unreadable as error:
        raise Unreadable(f"{error}. {unset}") from None
    if np.isnan(values).any():
        values = np.where(np.isnan(values), table.matches(k, "true|yes"), values)
    if (wrong := values != values[firsts][sites]).any():
        first, remedy = firsts[sites[wrong.argmax()]], "give a site one value, or add this column to fit.site"
        if not layout.site:
            remedy = f'name the column of sites in fit.site, which may be "{table.headings[k]}" itself'
        other = f'"{table.cell(k, first)}" in {table.place(first)}'
        raise table.fault(k, wrong, f", but {other}, of the same site; {remedy}. {unset}")
    return values[firsts]


def _note_pooling(
    table: Table, layout: Layout, unread: list[int], visits: tuple[np.ndarray, np.ndarray], first_amount: int
) -> None:
    """Point out a column that seems to name sites or times. `visits` groups the rows by site and time."""
    codes, firsts = visits
    for k in unread:
        labels, heading = table.labels(k), table.headings[k]
        splits = (labels != labels[firsts][codes]).any()
        if k in layout.roles.of["time"]:
            if splits and layout.time:
                table.notes.append(f"rows that differ in {heading} were read as samples of one time")
            continue
        # A remark has gaps, and a row's own number does not repeat.
        repeats = labels.max() < len(table) - 1 or not layout.time
        names_sites = k in layout.roles.of["site"] or (repeats and not table.matches(k, "").any())
        stands_alone = labels.max() and not layout.site and (k < first_amount or k in layout.roles.of["site"])
        if names_sites and (splits or stands_alone):
            remedy = f'add "{heading}" to fit.site' if layout.site else f'set fit.site = "{heading}"'
            table.notes.append(
                f"rows that differ in {heading} were read as samples of one site; if it names sites, {remedy}"
            )
            return
