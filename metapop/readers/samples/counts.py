"""What a table gives of each strategy, to the counts or amounts that a fit compares with its model."""

import re
from collections.abc import Sequence

import numpy as np

from metapop.readers.names import loose, which
from metapop.readers.samples.reading import Samples
from metapop.readers.samples.totals import last_digit
from metapop.readers.table import Table
from metapop.readers.text_files import Unreadable
from metapop.wording import Remark

MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "none", "nd", "n.d.", "-", "–", "—", ".")
_UNITS = {1: "shares", 100: "percentages"}


def observed_amounts(
    samples: Samples, strategies: Sequence[str], rest: int | None, are_counts: bool
) -> np.ndarray:
    """Return them by (strategy, sample). The table leaves out the strategy `rest`, whose amounts are NaN."""
    table, totals, values = samples.table, samples.roles.of["total"], np.nan_to_num(samples.amounts)
    has_gaps = _gaps(samples, strategies, rest, are_counts)
    if rest is None and not are_counts:
        return values
    sizes = _sizes(samples, are_counts)
    whole = _marked_whole(samples, strategies, rest is not None) or _whole(
        values, sizes, rest is not None, are_counts
    )
    if rest is not None and not (totals or whole):
        remedy = f', or add a column "{samples.roles.total_key}", or give its heading in fit.columns'
        raise table.lacks([strategies[rest]], remedy)
    needs_sizes = are_counts if whole else rest is not None
    if totals and needs_sizes and (wrong := np.isnan(sizes) & ~has_gaps).any():
        raise table.fault(totals[0], wrong, "; give the size of the sample")
    if are_counts and not (whole and totals):
        _check_counts(samples, values, whole)
    if whole:
        _check_shares(table, values, whole, rest is not None)
        values, sizes = (
            (_counts(samples, values, sizes, whole), sizes) if are_counts else (values, np.array(whole))
        )
    else:
        sums = values.sum(axis=0)
        if (wrong := ~has_gaps & ((sums > sizes * (1 + 1e-12)) | ((sums < sizes) & (rest is None)))).any():
            cause = f"but the strategies add up to {sums[wrong.argmax()]:.15g}"
            raise table.fault(
                totals[0], wrong, f", {cause}; mend it, or give the rest a strategy. {_other_total(samples)}"
            )
    if rest is not None:
        values[rest] = np.where(has_gaps, 0, np.maximum(sizes - values.sum(axis=0), 0))
        of = whole if whole and not are_counts else table.headings[totals[0]]
        table.notes.append(Remark(f"{strategies[rest]} is left out, and was read as the rest of {of}"))
    return values


def _other_total(samples: Samples) -> str:
    return f'If it is not their total, set fit.columns = {{ {samples.roles.total_key} = "" }}'


def _gaps(samples: Samples, strategies: Sequence[str], rest: int | None, are_counts: bool) -> np.ndarray:
    """Check the cells, and return which samples have some that are empty."""
    table, source, given = samples.table, samples.source, [k for k in range(len(strategies)) if k != rest]
    for k in samples.columns if (samples.amounts < 0).any() else ():
        if (wrong := source.numbers_or_nan(k, percent=True) < 0).any():
            raise source.fault(k, wrong, "; give 0 or more")
    gaps = np.isnan(samples.amounts[given])
    has_gaps, is_empty = gaps.any(axis=0), gaps.all(axis=0)
    if are_counts and (wrong := has_gaps & ~is_empty).any():
        name = strategies[given[gaps[:, wrong.argmax()].argmax()]]
        raise Unreadable(
            f"{table.place(wrong.argmax())}: the sample has no count of {name}; write 0 if none was seen, "
            "or empty all its counts if they were not all taken"
        )
    if is_empty.any():
        where = f"{is_empty.sum():,} in all, the first at {table.place(is_empty.argmax())}"
        table.notes.append(Remark(f"samples with no numbers were read as empty: {where}"))
    return has_gaps


def _sizes(samples: Samples, are_counts: bool) -> np.ndarray:
    """Return the total of each sample, or NaN."""
    table, totals = samples.table, samples.roles.of["total"]
    for k in [*samples.columns, *totals] * are_counts:
        samples.source.check_no_thousands(k)
    sizes, *others = [table.numbers(k, MISSING) for k in totals] or [np.full(len(table), np.nan)]
    if not all(np.array_equal(sizes, other, equal_nan=True) for other in others):
        raise Unreadable(
            f"{' and '.join(table.headings[k] for k in totals)} could each be the size of the sample; "
            f'name one, as in fit.columns = {{ {samples.roles.total_key} = "{table.headings[totals[0]]}" }}'
        )
    if are_counts and (wrong := (sizes < 0) | (sizes % 1 > 0)).any():
        remedy = 'give the number that was counted, or set fit.observed = "amounts"'
        raise table.fault(totals[0], wrong, f"; {remedy}. {_other_total(samples)}")
    return sizes


def _marked_whole(samples: Samples, strategies: Sequence[str], has_rest: bool) -> int | None:
    """Return 100 or 1 if signs or headings say that the amounts are percentages or shares."""
    source, is_small = samples.source, np.nan_to_num(samples.amounts).max() <= 1
    signs = {k: source.ends_with(k, "%") for k in samples.columns}
    if np.any(list(signs.values())):
        for k, has_sign in signs.items():
            if (wrong := ~has_sign & (source.numbers_or_nan(k) > 0)).any():
                raise source.fault(k, wrong, ", and other cells have a percent sign; add it")
        return 100
    headings = [source.headings[k] for k in samples.columns]
    marks = " ".join(loose(text) for text in headings if which(text, strategies) < 0)
    if re.search("%|percent|pct", marks):
        if is_small and has_rest:
            raise Unreadable(
                f'no "{headings[0]}" is above 1, so these may be shares or percentages; '
                "write a percent sign in each cell, or give shares under a plain heading"
            )
        # A spreadsheet stores 25% as 0.25, whatever the heading says.
        return 1 if is_small else 100
    return 1 if is_small and re.search("share|prop|frac|freq", marks) else None


def _whole(values: np.ndarray, sizes: np.ndarray, has_rest: bool, are_counts: bool) -> int | None:
    """Return 1 if the numbers are shares, 100 if percentages, and None if counts or amounts."""
    sums, are_whole = values.sum(axis=0), not (values % 1).any()
    if not has_rest:
        sums, sizes = sums[sums > 0], sizes[sums > 0]
        if are_whole and (np.isnan(sizes) | (sums == sizes)).sum() >= 0.8 * len(sums):
            return None
        return next((whole for whole in (1, 100) if (abs(sums / whole - 1) < 0.03).mean() > 0.5), None)
    if values.max() <= 1:
        # Beside a total, 0 and 1 are counts. Beside one such as 0.8, any number is an amount.
        return None if (sizes % 1 > 0).any() or (are_whole and (are_counts or (sizes > 1).any())) else 1
    # One count with a slip does not make a column of percentages, nor does one share that is too large.
    seen = values[values > 0]
    if not are_counts or (seen > 1).mean() < 0.2:
        return None
    return 100 if seen.max() <= 100 and (seen % 1 > 0).mean() > 0.25 else None


def _check_counts(samples: Samples, values: np.ndarray, whole: int | None) -> None:
    table, is_broken, sums = samples.table, (values % 1 > 0).any(axis=0), values.sum(axis=0)
    if whole or is_broken.any():
        row = is_broken.argmax()
        given = values[~np.isnan(samples.amounts[:, row]), row]
        shown = ", ".join(f"{value:.10g}" + "%" * (whole == 100) for value in given)
        raise Unreadable(
            f"{table.place(row)} has {shown}, which are not counts; give the counts, "
            'or shares beside a column "total", or set fit.observed = "amounts"'
        )
    if not samples.roles.of["total"] and np.count_nonzero(sums) > 2 and np.isin(sums, (0, 100)).all():
        table.notes.append(
            Remark('each sample adds up to 100, and was read as counts; percentages need a column "total"')
        )


def _check_shares(table: Table, values: np.ndarray, whole: int, has_rest: bool) -> None:
    sums = values.sum(axis=0)
    slack = np.clip(len(values) * last_digit(values) / 2, 0.0025 * whole, 0.03 * whole)
    if (wrong := (sums > whole + slack) | ((sums > 0) & (sums < whole - slack) & (not has_rest))).any():
        cause = f"the {_UNITS[whole]} add up to {sums[wrong.argmax()]:g}"
        raise Unreadable(f"{table.place(wrong.argmax())}: {cause}; make them add up to {whole}")


def _counts(samples: Samples, values: np.ndarray, sizes: np.ndarray, whole: int) -> np.ndarray:
    """Multiply shares by the sizes, and round where the shares' own rounding explains the difference."""
    table, scale = samples.table, np.nan_to_num(sizes) / whole
    counts = values * scale
    is_near = (abs(counts - np.rint(counts)) <= last_digit(values) / 2 * scale + 1e-6).all(axis=0)
    heading = table.headings[samples.roles.of["total"][0]]
    table.notes.append(Remark(f"its {_UNITS[whole]} were multiplied by {heading} to give counts"))
    if not is_near.all():
        where = f"{(~is_near).sum():,} in all, the first at {table.place(is_near.argmin())}"
        table.notes.append(f"some samples then have counts that are not whole, and were kept so: {where}")
    return np.where(is_near, np.rint(counts), counts)
