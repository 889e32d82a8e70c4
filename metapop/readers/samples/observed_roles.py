"""Which columns of a fit's table give the time, the site, the covariates and the variables."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from metapop.errors import suggest
from metapop.readers.names import bare, tidy
from metapop.readers.samples.reading import strategies_in
from metapop.readers.samples.roles import HEADINGS, ISO_DATE, Roles, Simplices, find_roles, total_of
from metapop.readers.table import Table
from metapop.readers.text_files import Unreadable

# Beside those of HEADINGS, since pooling the times spoils a fit, and nothing else would show it.
_LIKE_TIME = (
    r"(?:.* )?(?:elapsed|hrs?|mins?|secs?|seconds?|wks?|gens?|tp|doy|iteration|period)(?: .*)?|h|t [a-z]+"
    r"|(?:time|hour|day|week|month|year|gen|generation)s?(?:no|nr|num|number|id|index|step|since.*|after.*)"
)
_LIKE_DATE = r"[0-9]{1,4}([-./])\w{1,3}\1[0-9]{1,4}\b|[0-9]{1,2} [A-Za-z]{3,9} [0-9]{4}"


class Layout(NamedTuple):
    # One column or none.
    time: list[int]
    site: list[int]
    covariates: dict[str, int]
    variables: dict[str, int]
    # Of the other columns. So those of "time" and "site" only look like them.
    roles: Roles


def find_layout(
    table: Table,
    simplices: Simplices,
    covariates: Sequence[str],
    variables: Sequence[str],
    stated: Mapping[str, Sequence[str] | None],
    columns: Mapping[str, str],
    selecting: Collection[str],
) -> Layout:
    """`stated` has the headings of "time" and "site", or None for the default. "" says there is none."""
    strategies, covariates = strategies_in(simplices), [*covariates, *variables]
    known = [*strategies, *covariates, *HEADINGS, *map(total_of, simplices if len(simplices) > 1 else ())]
    for key in columns.keys() - known:
        raise Unreadable(f'fit.columns has "{key}"; {suggest(key, known)}')
    stated = {
        role: [columns[role]] if own is None and role in columns else own for role, own in stated.items()
    }
    time, site = (_headed(table, role, stated[role], strategies, covariates) for role in ("time", "site"))
    lacks_time = stated["time"] is None and not time
    given = {
        key: table.require([text], columns.values(), ", or mend fit.columns")[0]
        for key, text in columns.items()
        if text and key not in stated
    }
    of_covariates = [name for name in covariates if name in columns and name not in HEADINGS]
    setting = {name: given[name] for name in of_covariates if name in given}
    rivals = ["total"] * ("total" not in columns) + ["time"] * lacks_time
    for name in covariates:
        k = None if name in of_covariates else table.find(name, [*strategies, *covariates])
        is_free = k is not None and k not in (*time, *given.values())
        if k is not None and is_free and _sets(table, k, name, rivals * (k not in site), name in variables):
            setting[name] = k

    # A variable's column may also be stated to be a total.
    totals = {k for key, k in given.items() if key not in of_covariates}
    measured = {name: setting.pop(name) for name in variables if name in setting}
    used = {*time, *site, *setting.values(), *(set(measured.values()) - totals)}
    hidden = replace(table, headings=["" if k in used else text for k, text in enumerate(table.headings)])
    others = {key: text for key, text in columns.items() if key not in (*of_covariates, *stated)}
    roles = find_roles(hidden, strategies, others, simplices)
    timelike = [k for k in roles.of["time"] if k not in used]
    if lacks_time:
        # The index of a DataFrame may have dates and no name.
        time = [k for k in timelike if not table.headings[k]][:1]
    if lacks_time and not time:
        timelike += [
            k
            for k in roles.others
            if re.fullmatch(_LIKE_TIME, bare(table.headings[k])) or re.match(_LIKE_DATE, table.cell(k, 0))
        ]
    if stated["time"] is None:
        _check_no_other_time(table, time, timelike, selecting)
    timelike = [k for k in timelike if k not in time]
    return Layout(time, site, setting, measured, replace(roles, of=roles.of | {"time": timelike}))


def _headed(
    table: Table,
    role: str,
    stated: Sequence[str] | None,
    strategies: Sequence[str],
    covariates: Sequence[str],
) -> list[int]:
    if stated is not None:
        return table.require([heading for heading in stated if heading], remedy=f", or mend fit.{role}")
    k = None if role in strategies else table.find(role)
    if k is not None and table.headings[k] in covariates:
        raise _two_meanings(table.headings[k], role, table.headings[k])
    return [] if k is None else [k]


def _sets(table: Table, k: int, name: str, rivals: Sequence[str], is_variable: bool) -> bool:
    """Return whether a column is this name's, and has none of the roles `rivals`."""
    heading = table.headings[k]
    is_exact = heading == tidy(name)
    for role in () if is_exact and is_variable else rivals:
        if re.fullmatch(HEADINGS[role], bare(heading)):
            if is_exact or is_variable:
                raise _two_meanings(heading, role, name)
            return False
    if not is_exact:
        verb = "gives" if is_variable else "sets"
        table.notes.append(f'the column "{heading}" {verb} {name}, unless fit.columns = {{ {name} = "" }}')
    return True


def _two_meanings(heading: str, role: str, name: str) -> Unreadable:
    key = 'fit.columns = {{ total = "{}" }}' if role == "total" else f'fit.{role} = "{{}}"'
    return Unreadable(
        f'the column "{heading}" may be the {role} of each sample, or the {name} of the scenario; '
        f"set {key.format(heading)} for the first, or {key.format('')} for the second"
    )


def _check_no_other_time(
    table: Table, time: list[int], timelike: list[int], selecting: Collection[str]
) -> None:
    """Refuse to pool a time series, or its days where "time" has only the time of day."""
    chosen = [table.find(heading) for heading in selecting]
    for k in timelike:
        heading, varies = table.headings[k], table.labels(k).max() > 0
        if not time and (varies or k not in chosen):
            raise Unreadable(
                f'has no column "time", but "{heading}" looks like one; set fit.time = "{heading}", '
                'or fit.time = "" if all rows were seen at run.duration'
            )
        if varies and ":" in (cell := table.cell(time[0], 0)) and not ISO_DATE.match(cell) and len(cell) < 12:
            raise Unreadable(
                f'"{table.headings[time[0]]}" has times of day, beside "{heading}"; '
                f'join them in one column, as in 2020-12-14 16:30, or set fit.time = "{heading}"'
            )
