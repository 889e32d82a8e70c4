"""Whether a table follows its sites through time."""

import json
from collections.abc import Collection, Sequence

import numpy as np

from metapop.readers.samples.reading import Samples
from metapop.readers.samples.roles import ISO_DATE
from metapop.readers.table import first_repeat, groups
from metapop.readers.text_files import Unreadable


def check_one_time(samples: Samples, strategies: Sequence[str], selected: Collection[str]) -> None:
    """Refuse a site that was seen at several times. Sites may each have a date of their own."""
    table = samples.table
    for k in samples.roles.of["time"]:
        if any(table.find(heading) == k for heading in selected):
            continue
        times = table.labels(k)
        sites, firsts = groups(_keys_of_sites(samples, strategies, times), len(table))
        if (differs := times != times[firsts][sites]).any():
            rows, heading = (firsts[sites[differs.argmax()]], differs.argmax()), table.headings[k]
            values = table.numbers_or_nan(k)
            first = min(filter(ISO_DATE.match, table.text(k).unique().to_pylist()), default=table.cell(k, 0))
            start = json.dumps(first) if np.isnan(values).any() else f"{values.min():.15g}"
            raise Unreadable(
                f"{' and '.join(map(table.place, rows))} seem to give one site at two values of "
                f"{heading or 'time'}; to start a time series from one time, "
                f"set select = {{ {json.dumps(heading)} = {start} }}, "
                'and if every row is a subpopulation, set columns = { time = "" }'
            )


def _keys_of_sites(samples: Samples, strategies: Sequence[str], times: np.ndarray) -> list[np.ndarray]:
    table, roles, size = samples.table, samples.roles, len(samples.table)

    def labels(k: int) -> np.ndarray:
        """Fill a column's labels down, since a name may be written once for its block."""
        return table.labels(k)[np.maximum.accumulate(np.arange(size) * ~table.matches(k, ""))]

    before = {k: labels(k) for k in roles.others if k < min(roles.of["site"] or samples.columns)}
    shared = [codes for codes in before.values() if 0 < codes.max() < size - 1]
    if roles.of["site"]:
        return [*shared, *map(labels, roles.of["site"])]
    # What comes once at each of the same times names the sites, whatever else tells the rows apart.
    for codes in shared:
        if not first_repeat([codes, times], size) and size == (codes.max() + 1) * (times.max() + 1):
            return [codes]
    places = [table.labels(k) for name, k in roles.named.items() if name not in strategies]
    return [codes for k, codes in before.items() if not table.is_numeric(k)] + places
