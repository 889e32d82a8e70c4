"""From a table, wide or long, to samples of sites at their times."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from metapop.errors import suggest
from metapop.readers.names import bare, names_rows, tidy
from metapop.readers.samples.counts import MISSING, observed_amounts
from metapop.readers.samples.long_form import gathered
from metapop.readers.samples.reading import Samples, selected, wide_amounts
from metapop.readers.samples.roles import HEADINGS, ISO_DATE, Roles, find_roles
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
    # By (sample, strategy). An empty sample is a row of zeros.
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
    strategies: Sequence[str],
    covariates: Sequence[str],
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
    time = columns.get("time") if time is None else time
    site = [columns["site"]] if site is None and "site" in columns else site
    when = _headed(table, "time", None if time is None else [time], [*strategies, *covariates], strategies)
    where = _headed(table, "site", site, [*strategies, *covariates], strategies)
    if time is None and not when:
        # The index of a DataFrame may have dates and no name.
        when = [k for k, text in enumerate(table.headings) if not text and ISO_DATE.match(table.cell(k, 0))][
            :1
        ]
        table = replace(
            table, headings=["date" if k in when else text for k, text in enumerate(table.headings)]
        )
    roles, setting = _roles(
        table, strategies, covariates, columns, when, where, time is None and not when, select
    )

    table, times, start = without_untimed_totals(table, when), np.full(len(table), np.nan), 0.0
    if when:
        times, start = read_times(table, when[0], origin)
    timed = table
    # So that 1 and 1.0 are one time, and one site.
    cells = {k: pc.replace_substring_regex(table.text(k), r"^(-?[0-9]+)\.0+$", r"\1") for k in where}
    cells |= {k: pa.array(times) for k in when}
    table = replace(table, columns=[cells.get(k, column) for k, column in enumerate(table.columns)])
    samples, of_rows, rest = _samples(table, roles, strategies, when, where)
    amounts = observed_amounts(samples, strategies, rest, are_counts)

    rows, table = samples.source, samples.table
    keep = samples_among(table, amounts, when, where, [*roles.others, *roles.of["site"]])
    rows, table, amounts = rows.only(keep[of_rows]), table.only(keep), amounts[:, keep]
    for k in where:
        if (is_empty := rows.matches(k, "")).any():
            raise rows.fault(k, is_empty, "; give the site in every row")
    codes, firsts = groups([rows.labels(k) for k in where], len(rows))
    leads = np.searchsorted(timed.lines, rows.lines[firsts])
    labels = [timed.text(k).take(leads).to_pylist() for k in where]
    by_site = {name: _covariate(rows, k, name, codes, firsts, bool(where)) for name, k in setting.items()}
    codes, times = (
        codes[np.searchsorted(rows.lines, table.lines)],
        times[np.searchsorted(timed.lines, table.lines)],
    )
    if site is None or where:
        _note_other_sites(table, samples.roles, [*when, *where], samples.columns, bool(where))
    order = np.lexsort((times, codes))
    return Observations(
        tuple(map(" ".join, zip(*labels, strict=True))) or ("",),
        codes[order],
        times[order],
        np.ascontiguousarray(amounts.T[order]),
        by_site,
        table.lines[order],
        table.unit,
        start,
        table.headings[when[0]] if when else "",
        tuple(dict.fromkeys(table.notes)),
    )


def _headed(
    table: Table, role: str, stated: Sequence[str] | None, names: Sequence[str], strategies: Sequence[str]
) -> list[int]:
    """Return the columns of the time or the site: those stated, or else the one headed so."""
    if stated is not None:
        return table.require([heading for heading in stated if heading], remedy=f", or mend fit.{role}")
    k = None if role in strategies else table.find(role)
    if k is not None and table.headings[k] in names:
        raise _two_meanings(
            table.headings[k], f"the {role}", f'fit.{role} = "{table.headings[k]}"', f'fit.{role} = ""'
        )
    return [] if k is None else [k]


def _two_meanings(heading: str, meaning: str, if_so: str, if_not: str) -> Unreadable:
    return Unreadable(
        f'the column "{heading}" may be {meaning}, or what the scenario calls {heading}; '
        f"set {if_so} for the first, or {if_not} for the second"
    )


def _roles(
    table: Table,
    strategies: Sequence[str],
    covariates: Sequence[str],
    columns: Mapping[str, str],
    when: list[int],
    where: list[int],
    lacks_time: bool,
    select: Mapping[str, Any],
) -> tuple[Roles, dict[str, int]]:
    """Return the roles of the columns other than the time, the site and the covariates, and the last by name."""
    for key in columns.keys() - {*strategies, *covariates, *HEADINGS}:
        raise Unreadable(f'fit.columns has "{key}"; {suggest(key, [*strategies, *covariates, *HEADINGS])}')
    own = {name: columns[name] for name in covariates if name in columns and name not in HEADINGS}
    stated = {key: text for key, text in columns.items() if key not in (*own, "time", "site")}
    setting = {
        name: table.require([text], remedy=", or mend fit.columns")[0] for name, text in own.items() if text
    }
    taken = {
        *when,
        *setting.values(),
        *table.require(list(filter(None, stated.values())), remedy=", or mend fit.columns"),
    }
    for name in covariates:
        if name in own or (k := table.find(name, [*strategies, *covariates])) is None or k in taken:
            continue
        heading = table.headings[k]
        is_total = "total" not in stated and k not in where and re.fullmatch(HEADINGS["total"], bare(heading))
        is_time = lacks_time and k not in where and re.fullmatch(HEADINGS["time"], bare(heading))
        if heading != tidy(name) and (is_total or is_time):
            continue
        if is_total:
            choices = (f'fit.columns = {{ total = "{text}" }}' for text in (heading, ""))
            raise _two_meanings(heading, "the size of the sample", *choices)
        if is_time:
            raise _two_meanings(heading, "the time", f'fit.time = "{heading}"', 'fit.time = ""')
        if heading != tidy(name):
            table.notes.append(
                f'the column "{heading}" sets {name}; fit.columns = {{ {name} = "" }} leaves it out'
            )
        setting[name] = k
    used = {*when, *where, *setting.values()}
    headings = ["" if k in used else text for k, text in enumerate(table.headings)]
    roles = find_roles(replace(table, headings=headings), strategies, stated)
    times = [k for k in roles.of["time"] if k not in used]
    for k in times * lacks_time:
        if (codes := table.labels(k)).max() or (
            len(codes) and not any(table.find(text) == k for text in select)
        ):
            raise Unreadable(
                f'has no column "time", but "{table.headings[k]}" looks like one; set fit.time = '
                f'"{table.headings[k]}", or fit.time = "" if all rows were seen at the end of the run'
            )
    return replace(roles, of=roles.of | {"time": times}), setting


def _samples(
    table: Table, roles: Roles, strategies: Sequence[str], when: list[int], where: list[int]
) -> tuple[Samples, np.ndarray, int | None]:
    """Return the samples, the sample of each row of their source, and the strategy that is the rest."""
    columns = [roles.named[name] for name in strategies if name in roles.named]
    others = sorted([*roles.others, *roles.of["time"]])
    # Replicates tell samples apart, whether or not they are sites.
    keyed = replace(roles, of=roles.of | {"time": when, "site": [*where, *roles.of["site"]]}, others=others)
    if columns or not (long := gathered(table, keyed, strategies, MISSING, are_samples=True)):
        absent = [k for k, name in enumerate(strategies) if name not in roles.named]
        samples = Samples(
            table, roles, wide_amounts(table, roles, strategies, MISSING), table, columns, False
        )
        return samples, np.arange(len(table)), min(absent, default=None)
    unlisted = np.flatnonzero(np.bincount(long.strategy, minlength=len(strategies)) == 0).tolist()
    rest = unlisted[0] if len(unlisted) == 1 and (long.roles.of["total"] or len(strategies) == 2) else None
    amounts = long.amounts(len(strategies), 0)
    # A sample whose rows are all empty was not taken, whichever strategies it lists.
    amounts[:, np.bincount(long.sites, ~np.isnan(long.values)) == 0] = np.nan
    if rest is not None:
        amounts[rest] = np.nan
    elif unlisted:
        table.notes.append(
            f"no row gives {' or '.join(strategies[k] for k in unlisted)}, which was read as 0"
        )
    roles = replace(long.roles, of=long.roles.of | {"site": roles.of["site"]})
    return Samples(long.leading(), roles, amounts, long.table, roles.of["count"], True), long.sites, rest


def _covariate(
    table: Table, k: int, name: str, site: np.ndarray, firsts: np.ndarray, has_sites: bool
) -> np.ndarray:
    is_true = table.matches(k, "true|yes")
    is_word = is_true | table.matches(k, "false|no")
    words = ("true", "yes", "false", "no")
    try:
        values = np.where(is_word, is_true, table.numbers(k, words))
    except Unreadable as error:
        raise Unreadable(
            f'{error}. If it is not to set {name}, set fit.columns = {{ {name} = "" }}'
        ) from None
    if (wrong := values != values[firsts][site]).any():
        first = firsts[site[wrong.argmax()]]
        remedy = "give a site one value, or add this column to fit.site"
        if not has_sites:
            remedy = f'name the column of sites in fit.site, which may be "{table.headings[k]}" itself'
        raise table.fault(
            k, wrong, f', but "{table.cell(k, first)}" in {table.place(first)}, of the same site; {remedy}'
        )
    return values[firsts]


def _note_other_sites(table: Table, roles: Roles, keys: list[int], read: list[int], has_sites: bool) -> None:
    """Point out an unread column that tells apart the samples of one site and time, or is headed as sites."""
    codes, firsts = groups([table.labels(k) for k in keys], len(table))
    unread = [
        k
        for k in roles.others
        if k not in read and (names_rows(table.headings[k]) or not table.is_numeric(k))
    ]
    for k in [*roles.of["site"], *unread]:
        labels = table.labels(k)
        is_headed = k in roles.of["site"]
        if not is_headed and (table.matches(k, "").any() or labels.max() == len(table) - 1 and keys):
            continue
        if (labels != labels[firsts][codes]).any() or (is_headed and labels.max() and not has_sites):
            heading = table.headings[k]
            table.notes.append(
                f"rows that differ in {heading} were read as samples of one site; if it names sites, "
                + (f'add "{heading}" to fit.site' if has_sites else f'set fit.site = "{heading}"')
            )
            return
