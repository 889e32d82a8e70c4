"""Chances of fixation and long-run shares as tables, and as text even where no float can hold them."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from metapop.analysis.fixation.pairs import Invasions

_LN10 = math.log(10)
# A chance this near to 1/N, in log10, counts as neutral.
NEUTRAL = 1e-8


def pairs_table(strategies: Sequence[str], size: int, found: Invasions) -> pd.DataFrame:
    invader, resident = np.nonzero(~np.eye(len(strategies), dtype=bool))
    chances, times = found.log_chances[resident, invader], found.log_times[resident, invader]
    with np.errstate(over="ignore"):
        columns = {
            "invader": [strategies[k] for k in invader.tolist()],
            "resident": [strategies[k] for k in resident.tolist()],
            "probability": np.exp(chances),
            "generations": np.exp(times),
            "ratio_to_neutral": np.exp(chances + math.log(size)),
            "log10_probability": chances / _LN10,
            "log10_generations": times / _LN10,
        }
    return pd.DataFrame(columns)


def long_run_table(strategies: Sequence[str], found: Invasions) -> pd.DataFrame:
    logs = found.log_shares
    return pd.DataFrame({"strategy": list(strategies), "share": np.exp(logs), "log10_share": logs / _LN10})


def power_text(log10: float, digits: int = 6) -> str:
    """Write 10 to that power, with no more digits than the logarithm holds."""
    if math.isnan(log10):
        return "-"
    if abs(log10) < 300 or math.isinf(log10):
        return f"{10**log10:.{digits}g}"
    if abs(log10) > 1e12:
        return f"10^({log10:.{digits}g})"
    known = min(digits, 13 - int(math.log10(abs(log10))))
    leading, carry = f"{10 ** (log10 % 1):.{known - 1}e}".split("e")
    return f"{float(leading):g}e{math.floor(log10) + int(carry):+d}"


def pair_lines(pairs: pd.DataFrame, size: int) -> tuple[list[str], list[list[str]]]:
    """Return the headings, and a row of text for each pair."""
    rows = [
        [
            row.invader,
            row.resident,
            power_text(row.log10_probability),
            power_text(row.log10_probability + math.log10(size), 4),
            power_text(row.log10_generations),
        ]
        for row in pairs.itertuples()
    ]
    return ["Invader", "Resident", "Probability", "Times 1/N", "Generations"], rows
