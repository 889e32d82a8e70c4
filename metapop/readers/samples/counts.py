"""What a table gives of each strategy, to the counts or amounts that a fit compares with its model."""

from collections.abc import Sequence

import numpy as np

from metapop.readers.names import bare, loose, which
from metapop.readers.samples.reading import Samples
from metapop.readers.samples.totals import last_digit
from metapop.readers.text_files import Unreadable

MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "none", "nd", "n.d.", "-", "–", "—", ".")
_OTHER_TOTAL = 'If it is not their total, set fit.columns = { total = "" }'


def observed_amounts(
    samples: Samples, strategies: Sequence[str], rest: int | None, are_counts: bool
) -> np.ndarray:
    """Return them by (strategy, sample). The table leaves out the strategy `rest`, whose amounts are NaN."""
    table, totals = samples.table, samples.roles.of["total"][:1]
    for k in samples.columns:
        if (wrong := samples.source.numbers_or_nan(k, percent=True) < 0).any():
            raise samples.source.fault(k, wrong, "; give 0 or more")
    gaps = np.isnan(np.delete(samples.amounts, [] if rest is None else rest, axis=0))
    values, is_empty = np.nan_to_num(samples.amounts), gaps.all(axis=0)
    if are_counts and (wrong := gaps.any(axis=0) & ~is_empty).any():
        name = [name for k, name in enumerate(strategies) if k != rest][gaps[:, wrong.argmax()].argmax()]
        raise Unreadable(
            f"{table.place(wrong.argmax())}: the sample has no count of {name}; write 0 if none was seen, "
            "or empty all its counts if they were not all taken"
        )
    if is_empty.any():
        first = table.place(is_empty.argmax())
        table.notes.append(
            f"samples with no numbers were read as empty: {is_empty.sum():,}, the first at {first}"
        )
    if rest is None and not are_counts:
        return values
    for k in [*samples.columns, *totals] * are_counts:
        samples.source.check_no_thousands(k)
    sizes = table.numbers(totals[0], MISSING) if totals else np.full(len(table), np.nan)
    whole = _whole(samples, strategies, values, sizes, rest, are_counts)
    if not totals and (whole is None and rest is not None):
        raise table.lacks([strategies[rest]], ', or add a column "total", or give its heading in fit.columns')
    if whole:
        _check_shares(samples, values, whole, rest is not None, is_empty)
    if are_counts:
        values = _counts(samples, values, sizes, whole, is_empty)
    ends = sizes if are_counts or not whole else np.full(len(table), whole)
    sums = values.sum(axis=0)
    # Shares that were rounded one by one need not meet their total.
    fits = (sums <= ends * (1 + 1e-9)) if rest is not None else (sums == ends) | np.isnan(ends)
    if not whole and (wrong := ~fits & ~is_empty).any():
        remedy = "give the size of the sample" if np.isnan(ends[wrong.argmax()]) else "mend it"
        raise table.fault(
            totals[0],
            wrong,
            f", but the strategies add up to {sums[wrong.argmax()]:.15g}; {remedy}. {_OTHER_TOTAL}",
        )
    if rest is not None:
        values[rest] = np.where(gaps.any(axis=0), 0, np.maximum(ends - sums, 0))
        of = whole if whole and not are_counts else table.headings[totals[0]]
        table.notes.append(f"{strategies[rest]} is left out, and was read as the rest of {of}")
    return values


def _whole(
    samples: Samples,
    strategies: Sequence[str],
    values: np.ndarray,
    sizes: np.ndarray,
    rest: int | None,
    are_counts: bool,
) -> int | None:
    """Return 1 for shares, 100 for percentages, and None for counts or amounts."""
    source, sums = samples.source, values.sum(axis=0)
    headings = " ".join(
        loose(source.headings[k]) for k in samples.columns if which(source.headings[k], strategies) < 0
    )
    is_small, are_whole = values.max() <= 1, not (values % 1).any()
    if any(source.ends_with(k, "%").any() for k in samples.columns):
        return 100
    # A spreadsheet stores 25% as 0.25, whatever the heading says.
    if "%" in headings or "percent" in headings:
        return 1 if is_small else 100
    if is_small and any(word in bare(headings) for word in ("share", "prop", "fraction", "freq")):
        return 1
    if not are_counts:
        # Beside a total that is not whole, small numbers are amounts.
        return 1 if is_small and not (sizes % 1 > 0).any() and not (are_whole and (sizes > 1).any()) else None
    if rest is None:
        seen = sums[sums > 0]
        if are_whole and (np.isnan(sizes) | (sums == sizes))[sums > 0].sum() >= 0.8 * len(seen):
            if len(seen) > 2 and (seen == 100).all() and np.isnan(sizes).all():
                source.notes.append(
                    'each sample adds up to 100, and was read as counts; percentages need a column "total"'
                )
            return None
        return next((whole for whole in (1, 100) if (abs(seen / whole - 1) < 0.03).mean() > 0.5), None)
    if is_small:
        return None if are_whole else 1
    # One count with a slip does not make a column of percentages.
    return 100 if values.max() <= 100 and (values[values > 0] % 1 > 0).mean() > 0.25 else None


def _check_shares(
    samples: Samples, values: np.ndarray, whole: int, has_rest: bool, is_empty: np.ndarray
) -> None:
    sums = values.sum(axis=0)
    slack = np.clip(len(values) * last_digit(values) / 2, 0.0025 * whole, 0.03 * whole)
    if (wrong := (sums > whole + slack) | ((0 < sums) & (sums < whole - slack) & (not has_rest))).any():
        raise Unreadable(
            f"{samples.table.place(wrong.argmax())}: the {'shares' if whole == 1 else 'percentages'} add up to "
            f"{sums[wrong.argmax()]:g}; make them add up to {whole}"
        )


def _counts(
    samples: Samples, values: np.ndarray, sizes: np.ndarray, whole: int | None, is_empty: np.ndarray
) -> np.ndarray:
    table, totals = samples.table, samples.roles.of["total"]
    if not (whole and totals):
        if whole or (values % 1).any():
            row = int((values % 1 > 0).any(axis=0).argmax())
            shown = ", ".join(
                f"{value:g}{'%' * (whole == 100)}"
                for value in values[~np.isnan(samples.amounts[:, row]), row]
            )
            raise Unreadable(
                f"{table.place(row)} has {shown}, and counts are whole numbers; give the counts, or shares beside "
                'a column "total", or set fit.observed = "amounts"'
            )
    if (
        totals
        and (wrong := (sizes < 0) | (sizes % 1 > 0) | (np.isnan(sizes) & ~is_empty & bool(whole))).any()
    ):
        raise table.fault(totals[0], wrong, f"; give the number that was counted. {_OTHER_TOTAL}")
    if not whole:
        return values
    scale = np.nan_to_num(sizes) / whole
    counts = values * scale
    is_near = (abs(counts - np.rint(counts)) <= last_digit(values) / 2 * scale + 1e-6).all(axis=0)
    note = f"its {'shares' if whole == 1 else 'percentages'} were multiplied by {table.headings[totals[0]]} to give counts"
    if not is_near.all():
        note += f"; {(~is_near).sum():,} samples then have counts that are not whole, the first at {table.place(is_near.argmin())}"
    table.notes.append(note)
    return np.where(is_near, np.rint(counts), counts)
