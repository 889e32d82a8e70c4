"""What a table gives of each strategy, as shares, percentages or counts, to frequencies."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from metapop.readers.names import bare, loose, names_rows, which
from metapop.readers.samples.reading import Samples, by_role
from metapop.readers.samples.roles import TOTAL_WORDS
from metapop.readers.text_files import Unreadable
from metapop.scenario.starts.laws import SUM_TOLERANCE, Unit, off_simplex, simplex_fault

# If so many rows have the sum that shares or percentages would, the others are slips.
_MOST_ROWS, _FEWEST_ROWS = 0.8, 4


def frequencies(samples: Samples, stated: Unit | None) -> np.ndarray:
    """Return the frequencies by (strategy, site), not yet scaled to the last digit."""
    parts, units, doubtful = [], set(), []
    for name, strategies, own in by_role(samples):
        with _about(f"for {name}, " * bool(samples.roles.populations), samples.table.notes):
            if (absent := np.isnan(own.amounts)).all():
                raise Unreadable(f"no row gives {' or '.join(strategies)}; give each role its start")
            marked = _marked_unit(own, strategies, stated)
            units.add(unit := marked or _unit_of_numbers(own))
            doubtful += [name] * bool(unit == "shares" and absent.any())
            parts.append(_of_one_role(own, strategies, unit, marked, stated))
    if doubtful and "percent" in units:
        raise Unreadable(
            f"has percentages, but the amounts of {doubtful[0]} may be shares; "
            'set unit = "percent", or give each of its strategies'
        )
    return np.vstack(parts)


@contextmanager
def _about(opening: str, notes: list[str]) -> Iterator[None]:
    """Begin the new notes, and any refusal, with these words."""
    known = len(notes)
    try:
        yield
    except Unreadable as error:
        raise Unreadable(f"{opening}{error}") from None
    notes[known:] = [opening + note for note in notes[known:]]


def _of_one_role(
    samples: Samples, strategies: Sequence[str], unit: Unit, marked: Unit | None, stated: Unit | None
) -> np.ndarray:
    table, absent, values = samples.table, np.isnan(samples.amounts), np.nan_to_num(samples.amounts)
    whole = _sizes(samples, stated) if unit == "counts" else 100 if unit == "percent" else 1
    # One strategy that is left out is the rest. Several are 0.
    values += absent * (absent.sum(axis=0) == 1) * np.maximum(whole - values.sum(axis=0), 0)
    _check(samples, values, unit, marked)
    for k in np.flatnonzero(absent.any(axis=1)).tolist():
        where = f" of {absent[k].sum():,} sites, the first at {table.place(absent[k].argmax())}"
        read_as = "the rest" if values[k, absent[k]].any() else "0"
        table.notes.append(
            f"{strategies[k]} is left out{where * (not absent[k].all())}, and was read as {read_as}"
        )
    sums = values.sum(axis=0)
    if not marked and unit == "counts":
        sizes = " to ".join(dict.fromkeys(f"{size:,.0f}" for size in (sums.min(), sums.max())))
        table.notes.append(
            f"its whole numbers were read as counts, {sizes} a site, and scaled to shares; "
            'sites weigh the same, whatever their size. unit = "counts" confirms this'
        )
    elif not marked and unit == "percent":
        table.notes.append(
            'its rows sum to 100, and were read as percentages. unit = "percent" confirms this'
        )
    return values / (sums if unit == "counts" else whole)


def _marked_unit(samples: Samples, strategies: Sequence[str], stated: Unit | None) -> Unit | None:
    """Return the unit that the scenario states, or that percent signs do."""
    table, signs = samples.source, {}
    for k in samples.columns:
        text = table.headings[k]
        is_headed = ("%" in text or loose(text).startswith("percent")) and which(text, strategies) < 0
        # A spreadsheet stores 25% as 0.25, whatever the heading says.
        signs[k] = table.ends_with(k, "%") | (is_headed and np.nanmax(samples.amounts) > 1)
        if is_headed and not signs[k].any() and not stated and np.isnan(samples.amounts).any():
            raise Unreadable(
                f'no "{text}" is above 1, so these may be shares or percent; set unit to one of those'
            )
    if not np.any(list(signs.values())):
        return stated
    if stated not in (None, "percent"):
        raise Unreadable(f'has percent signs, but unit is "{stated}"; remove that key')
    for k, has_sign in signs.items():
        if not stated and (wrong := ~has_sign & (table.numbers_or_nan(k) > 0)).any():
            raise table.fault(
                k, wrong, ', and other cells have a percent sign; add it, or set unit = "percent"'
            )
    return "percent"


def _unit_of_numbers(samples: Samples) -> Unit:
    def is_nearly_all(rows: np.ndarray) -> bool:
        return bool(rows.all() or (rows.mean() >= _MOST_ROWS and rows.sum() >= _FEWEST_ROWS))

    table, values, lacks = samples.table, np.nan_to_num(samples.amounts), np.isnan(samples.amounts).any()
    sums, are_whole = values.sum(axis=0), not (values % 1).any()
    sizes = [table.numbers_or_nan(k) for k in samples.roles.of["total"]]
    amounts_are = bare(table.headings[samples.columns[0]]) if samples.is_long else ""
    if are_whole and amounts_are in ("count", "counts", "n"):
        return "counts"
    if values.max() <= 1 + SUM_TOLERANCE or is_nearly_all(sums == 1):
        # Beside a sample's size, 0 and 1 may be counts. So may any amount, beside a total such as 0.8.
        is_open = lacks and not amounts_are.startswith(("share", "prop", "fraction"))
        if is_open and (are_whole or np.any(np.mod(sizes, 1) > 0)) and (heading := _possible_total(samples)):
            raise Unreadable(
                f"{table.place(0)}: the amounts may be shares, or counts out of {heading}; "
                f'set unit = "shares", or unit = "counts" and {_stating(samples, heading)}'
            )
        return "shares"
    if are_whole and any((size >= sums if lacks else size == sums).all() for size in sizes):
        return "counts"
    if is_nearly_all(~_off_hundred(values)) or (not are_whole and _off_hundred(values).mean() <= 0.5):
        return "percent"
    return "counts" if are_whole else "shares"


def _possible_total(samples: Samples) -> str:
    """Return the heading of the total, or of an unread column whose numbers could be the samples' sizes."""
    table, roles, sums = samples.table, samples.roles, np.nansum(samples.amounts, axis=0)
    lacks = np.isnan(samples.amounts).any(axis=0)

    def fits(k: int) -> bool:
        size = np.fmax(found := table.numbers_or_nan(k), np.where(np.isnan(found), sums, 0))
        # Where no strategy is left out it must be their sum, unless its heading speaks of a total.
        may_exceed = lacks | bool(re.search(rf"\b(?:{TOTAL_WORDS})\b|^n ", bare(table.headings[k])))
        is_enough = np.where(may_exceed, (size >= sums) & (size % 1 == 0), size == sums)
        return bool(is_enough.all() and (size > np.maximum(sums, 1)).any())

    is_stated = not roles.stated.keys().isdisjoint(["total", roles.total_key])
    unread = (k for k in roles.others if not is_stated and not names_rows(table.headings[k]))
    found = roles.of["total"] or [k for k in unread if table.is_numeric(k) and fits(k)]
    return table.headings[found[0]] if found else ""


def _stating(samples: Samples, heading: str) -> str:
    """Return the key that gives the heading of their total."""
    key = samples.roles.total_key
    key = key if re.fullmatch(r"\w+", key, re.ASCII) else f'"{key}"'
    return f'columns = {{ {key} = "{heading}" }}'


def _sizes(samples: Samples, stated: Unit | None) -> np.ndarray:
    """Return the size of each sample of counts: its total, or else its sum."""
    table, totals, absent = samples.table, samples.roles.of["total"], np.isnan(samples.amounts)
    sums, lacking = np.nansum(samples.amounts, axis=0), absent.sum(axis=0)
    for k in [*samples.columns, *totals]:
        samples.source.check_no_thousands(k)
    or_percent = ', or unit = "percent" for percentages' * bool(
        absent.any() and sums.max() <= 100 and not stated
    )
    for k in totals:
        sizes = table.numbers_or_nan(k)
        # Amounts such as biomass are rounded.
        is_met = np.abs(sizes - sums) <= 0.005 * sizes * (samples.amounts % 1 > 0).any()
        if (
            wrong := ~is_met & np.where(lacking == 1, ~(sizes > sums), (lacking > 1) | ~np.isnan(sizes))
        ).any():
            raise table.fault(
                k,
                wrong,
                f", but the strategies add up to {sums[wrong.argmax()]:.15g}; mend it, or give the rest a "
                f"strategy. If it is not their total, set {_stating(samples, '')}{or_percent}",
            )
        sums, lacking = np.fmax(sums, sizes), 0 * lacking
    heading = "" if totals else _possible_total(samples)
    if heading and not lacking.any():
        raise Unreadable(
            f"{heading} exceeds the sum of the strategies; if it is their total, give the rest a strategy, "
            f"and if not, set {_stating(samples, '')}"
        )
    # In the long form a strategy with no row is 0, unless the table suggests that it is the rest.
    if lacking.any() and (
        heading or not samples.is_long or ((~absent).any(axis=1).sum() == 1 and not stated)
    ):
        or_none = f', or unit = "counts" and {_stating(samples, "")} if it is 0' * samples.is_long
        raise Unreadable(
            f"{table.place(lacking.argmax())} leaves out a strategy, and gives no total; add one of them, or "
            f"set {_stating(samples, heading or '...')}{or_none}{or_percent}"
        )
    return sums


def _check(samples: Samples, values: np.ndarray, unit: Unit, marked: Unit | None) -> None:
    sums, is_negative = values.sum(axis=0), values.min(axis=0) < 0
    if unit == "shares":
        wrong = off_simplex(values)
    else:
        wrong = is_negative | (_off_hundred(values) if unit == "percent" else (sums <= 0) | np.isinf(sums))
    if not wrong.any():
        return
    row = wrong.argmax()
    shown = ", ".join(f"{value:g}" for value in values[:, row])
    fault = {
        "shares": simplex_fault(values[:, row]),
        "percent": f"the percentages {shown} sum to {sums[row]:g}; make them sum to 100",
        "counts": f"the counts are {shown}, which gives no frequencies; remove the row",
    }[unit]
    if is_negative[row] and unit != "shares":
        fault = f"the amounts are {shown}; give 0 or more"
    elif unit != "counts" and not marked and not is_negative.any():
        others = '"percent" or "counts"' if np.isnan(samples.amounts).any() else '"counts" to scale every row'
        fault += f", or set unit = {others}"
    raise Unreadable(f"{samples.table.place(row)}: {fault}")


def _off_hundred(amounts: np.ndarray) -> np.ndarray:
    """Return which sums miss 100 by more than rounding: 33, 33, 33 will do, and 50, 49 will not."""
    miss, most = np.abs(amounts.sum(axis=0) - 100), 100 * SUM_TOLERANCE
    for digit in (0.1, 1):
        if np.allclose(amounts / digit, np.rint(amounts / digit), rtol=0, atol=1e-6):
            most = np.maximum(most, np.minimum(3, digit * ((amounts > 0).sum(axis=0) - 0.01) / 2))
    return ~(miss <= most)
