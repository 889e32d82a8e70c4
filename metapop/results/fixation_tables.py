"""Chances of fixation and long-run shares as tables, and as text even where no float can hold them."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from metapop.analysis.fixation.pairs import Invasions
from metapop.analysis.fixation.pure_states import PureStates
from metapop.wording import unused_name

_LN10 = math.log(10)
# A chance this near to 1/N, in log10, counts as neutral.
NEUTRAL = 1e-8


def pairs_table(states: PureStates, sizes: Sequence[int], found: Invasions) -> pd.DataFrame:
    """Return a row for each link. A lone game's has no role and no background."""
    links, names, ways = states.links, states.space.strategies, (states.befores, states.afters)
    chances, times = found.log_chances[ways], found.log_times[ways]
    with np.errstate(over="ignore"):
        columns = {
            "role": [states.roles[link.role] for link in links],
            "background": [states.name_of(link.background) for link in links],
            "invader": [names[link.invader] for link in links],
            "resident": [names[link.resident] for link in links],
            "probability": np.exp(chances),
            "generations": np.exp(times),
            "ratio_to_neutral": np.exp(chances + [math.log(sizes[link.role]) for link in links]),
            "log10_probability": chances / _LN10,
            "log10_generations": times / _LN10,
        }
    return pd.DataFrame(columns).drop(columns=["role", "background"] * (len(sizes) == 1))


def long_run_table(states: PureStates, found: Invasions) -> pd.DataFrame:
    """Return a row for each pure state, which begins with what each role plays."""
    shares = {"share": np.exp(found.log_shares), "log10_share": found.log_shares / _LN10}
    headings = ["strategy"] if len(states.roles) == 1 else [unused_name(r, shares) for r in states.roles]
    played = [[states.space.strategies[k] for k in rows] for rows in states.rows]
    return pd.DataFrame(played, columns=headings).assign(**shares)


def log_ratios(states: PureStates, sizes: Sequence[int], pairs: pd.DataFrame) -> np.ndarray:
    """Return log10 of Nρ for each link."""
    return pairs["log10_probability"].to_numpy() + np.log10([sizes[link.role] for link in states.links])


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


def pair_lines(pairs: pd.DataFrame, ratios: np.ndarray) -> tuple[list[str], list[list[str]]]:
    """Return the headings, and a row of text for each pair. `ratios` are the `log_ratios`."""
    words = pairs.loc[:, :"resident"]
    rows = [
        [*names, power_text(chance), power_text(ratio, 4), power_text(time)]
        for names, chance, ratio, time in zip(
            words.to_numpy(), pairs["log10_probability"], ratios, pairs["log10_generations"], strict=True
        )
    ]
    return [*map(str.capitalize, words.columns), "Probability", "Times 1/N", "Generations"], rows


def share_lines(states: PureStates, long_run: pd.DataFrame) -> tuple[list[str], list[list[str]]]:
    """Return the headings, and a row of text for each pure state."""
    rows = [[*row[:-2], power_text(row[-1])] for row in long_run.to_numpy()]
    return [*(states.roles if len(states.roles) > 1 else ["Strategy"]), "Share"], rows
