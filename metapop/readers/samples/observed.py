"""From a table, wide or long, to samples of sites at their times."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from metapop.readers.names import names_rows
from metapop.readers.samples.counts import MISSING, observed_amounts
from metapop.readers.samples.long_form import gathered
from metapop.readers.samples.observed_by_role import by_role, totals_of
from metapop.readers.samples.observed_roles import Layout, find_layout
from metapop.readers.samples.reading import Samples, selected, wide_amounts
from metapop.readers.samples.totals import samples_among, without_untimed_totals
from metapop.readers.table import Table, groups
from metapop.readers.text_files import Unreadable
from metapop.readers.times import read_times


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
    simplices: Mapping[str, Sequence[str]],
    covariates: Sequence[str],
    *,
    time: str | None,
    site: Sequence[str] | None,
    origin: Any,
    are_counts: bool,
    columns: Mapping[str, str],
    select: Mapping[str, Any],
) -> Observations:
    """Read the samples of a table.

    `simplices` has each role's strategies, and `covariates` the names that a column may set for each site.
    """
    if not len(source):
        raise Unreadable("has no rows; give at least one below the headings")
    table = selected(replace(source, notes=list(source.notes)), select)
    stated = {"time": None if time is None else [time], "site": site}
    strategies = [name for own in simplices.values() for name in own]
    layout = find_layout(table, [*strategies, *totals_of(simplices)], covariates, stated, columns, select)
    written = without_untimed_totals(table, layout.time)
    times, start = (
        read_times(written, layout.time[0], origin) if layout.time else (np.full(len(written), np.nan), 0.0)
    )
    plain = _with_plain_keys(written, layout, times)
    parts = {
        role: _read_role(*view, simplices[role], f"{role}: " * (len(simplices) > 1), are_counts)
        for role, view in by_role(plain, layout, simplices).items()
    }
    rows = plain.only(np.isin(plain.lines, np.concatenate([part.source_lines for part in parts.values()])))

    def among(larger: Table, lines: np.ndarray) -> np.ndarray:
        return np.searchsorted(larger.lines, lines)

    for k in layout.site:
        if (is_empty := rows.matches(k, "")).any():
            raise rows.fault(k, is_empty, "; give the site in every row")
    sites, firsts = groups([rows.labels(k) for k in layout.site], len(rows))
    labels = [written.text(k).take(among(written, rows.lines[firsts])).to_pylist() for k in layout.site]
    by_site = {name: _covariate(rows, layout, name, sites, firsts) for name in layout.covariates}
    keys = []
    for part in parts.values():
        own = [sites[among(rows, part.table.lines)], times[among(written, part.table.lines)]]
        visits = groups(own, len(part.table))
        _note_pooling(part.table, layout, part.unread, visits, part.first_amount)
        # The first samples of all roles at a visit are one sample, and so on.
        keys.append([part.table.lines, *own, pd.Series(visits[0]).groupby(visits[0]).cumcount().to_numpy()])
    lines, sites, times, turns = map(np.concatenate, zip(*keys, strict=True))
    codes, leads = groups([sites, times, turns], len(lines))
    amounts = np.zeros((len(leads), len(strategies)))
    for (role, part), own_codes in zip(
        parts.items(), np.split(codes, np.cumsum([len(key[0]) for key in keys[:-1]], dtype=int)), strict=True
    ):
        amounts[own_codes[:, None], [strategies.index(name) for name in simplices[role]]] = part.amounts
    order = np.lexsort((times[leads], sites[leads]))
    return Observations(
        sites=tuple(map(" ".join, zip(*labels, strict=True))) or ("",),
        site=sites[leads][order],
        times=times[leads][order],
        amounts=amounts[order],
        covariates=by_site,
        lines=lines[leads][order],
        unit=table.unit,
        origin=start,
        time_heading="".join(table.headings[k] or "date" for k in layout.time),
        notes=tuple(dict.fromkeys(table.notes)),
    )


class _Part(NamedTuple):
    """One role's samples."""

    # With a row for each, and by (sample, strategy).
    table: Table
    amounts: np.ndarray
    # The lines that they came from, the columns of `_unread`, and the first column of amounts.
    source_lines: np.ndarray
    unread: list[int]
    first_amount: int


def _read_role(
    table: Table, layout: Layout, strategies: Sequence[str], prefix: str, are_counts: bool
) -> _Part:
    """What is said of its amounts begins with the `prefix`."""
    try:
        samples, of_rows, rest = _samples(table, layout, strategies)
        earlier = len(table.notes)
        amounts, unread = observed_amounts(samples, strategies, rest, are_counts), _unread(samples, layout)
    except Unreadable as error:
        raise Unreadable(f"{prefix}{error}") from None
    table.notes[earlier:] = [type(note)(prefix + note) for note in table.notes[earlier:]]
    keep = samples_among(samples.table, amounts, layout.time, layout.site, unread)
    lines = samples.source.lines[keep[of_rows]]
    return _Part(samples.table.only(keep), amounts.T[keep], lines, unread, min(samples.columns))


def _with_plain_keys(table: Table, layout: Layout, times: np.ndarray) -> Table:
    """Write times and sites in one way each, so that 1 and 1.0 are one."""
    cells = {k: pc.replace_substring_regex(table.text(k), r"^(-?[0-9]+)\.0+$", r"\1") for k in layout.site}
    cells |= {k: pa.array(times) for k in layout.time}
    return replace(table, columns=[cells.get(k, column) for k, column in enumerate(table.columns)])


def _samples(
    table: Table, layout: Layout, strategies: Sequence[str]
) -> tuple[Samples, np.ndarray, int | None]:
    """Return the samples, the sample of each row of their source, and the strategy that is the rest."""
    roles = layout.roles
    columns = [roles.named[name] for name in strategies if name in roles.named]
    # Replicates tell samples apart, whether or not they are sites.
    keys = {"time": [*layout.time, *roles.of["time"]], "site": [*layout.site, *roles.of["site"]]}
    long = (
        None
        if columns
        else gathered(table, replace(roles, of=roles.of | keys), strategies, MISSING, are_samples=True)
    )
    if not long:
        amounts = wide_amounts(table, roles, strategies, MISSING)
        rest = next((k for k, name in enumerate(strategies) if name not in roles.named), None)
        return Samples(table, roles, amounts, table, columns, False), np.arange(len(table)), rest
    unlisted = np.flatnonzero(np.bincount(long.strategy, minlength=len(strategies)) == 0).tolist()
    rest = unlisted[0] if len(unlisted) == 1 and (long.roles.of["total"] or len(strategies) == 2) else None
    amounts = long.amounts(len(strategies), 0)
    # A sample whose rows are all empty was not taken, whichever strategies it lists.
    amounts[:, np.bincount(long.sites, ~np.isnan(long.values)) == 0] = np.nan
    if rest is not None:
        amounts[rest] = np.nan
    elif unlisted:
        names = " or ".join(strategies[k] for k in unlisted)
        table.notes.append(f"no row gives {names}, which was read as 0")
    samples = Samples(long.leading(), long.roles, amounts, long.table, long.roles.of["count"], True)
    return samples, long.sites, rest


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
