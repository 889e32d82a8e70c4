"""A fit's table as each role of the game sees it: its own rows or columns, and its own total."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from metapop.readers.names import names_rows
from metapop.readers.samples.long_form import strategy_of_rows
from metapop.readers.samples.observed_roles import Layout
from metapop.readers.table import Table
from metapop.readers.text_files import Unreadable
from metapop.wording import Remark, listed

Simplices = Mapping[str, Sequence[str]]


def totals_of(simplices: Simplices) -> list[str]:
    """Return the heading of each role's total. A lone game needs none of its own."""
    return [f"{role} total" for role in simplices] if len(simplices) > 1 else []


def by_role(table: Table, layout: Layout, simplices: Simplices) -> dict[str, tuple[Table, Layout]]:
    """Leave out the roles that the table does not have."""
    if len(simplices) == 1:
        return dict.fromkeys(simplices, (table, layout))
    columns, strategies = layout.roles, [name for own in simplices.values() for name in own]
    is_wide = any(name in columns.named for name in strategies)
    # In the long form: each row's strategy, or -1.
    tried = [] if is_wide else [*columns.of["strategy"], *columns.others]
    found = (strategy_of_rows(table, k, strategies) for k in tried)
    of_rows = max(found, key=lambda places: (places >= 0).sum(), default=np.full(len(table), -1))

    views = {}
    for (role, own), total in zip(simplices.items(), totals_of(simplices), strict=True):
        named = {name: columns.named[name] for name in own if name in columns.named}
        is_own = np.isin(of_rows, [strategies.index(name) for name in own])
        if named or is_own.any():
            totals = [columns.named[total]] if total in columns.named else columns.of["total"]
            own_columns = replace(columns, named=named, of=columns.of | {"total": totals})
            views[role] = table.only(is_own | (of_rows < 0)), layout._replace(roles=own_columns)
    if not views:
        raise table.lacks(strategies, ', or list them in a column "strategy" beside a column "count"')
    if is_wide and len(views) > 1 and "total" not in columns.stated:
        _check_totals(table, layout, views)
    for role in (role for role in simplices if role not in views):
        note = f"nothing gives {' or '.join(simplices[role])}, so {role} was read as not observed"
        unread = [k for k in columns.others if table.is_numeric(k) and not names_rows(table.headings[k])]
        if is_wide and unread:
            headings = listed(f'"{table.headings[k]}"' for k in unread[:5])
            table.notes.append(f"{note}; if its numbers are under {headings}, say so in fit.columns")
        else:
            table.notes.append(Remark(note))
    return views


def _check_totals(table: Table, layout: Layout, views: dict[str, tuple[Table, Layout]]) -> None:
    """Refuse a total that may be one role's, each role's or that of all together."""
    for role, (_, own) in views.items():
        for k in set(own.roles.of["total"]) & set(layout.roles.of["total"]):
            raise Unreadable(
                f'"{table.headings[k]}" may be the total of one role, of each, or of all; head a role\'s own '
                f'as in "{role} total", or set fit.columns = {{ total = "{table.headings[k]}" }} if each '
                'role has that many, or { total = "" } to ignore it'
            )
