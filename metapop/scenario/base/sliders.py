"""The range over which the browser page varies a number."""

import math
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Slider:
    low: float
    high: float
    step: float
    is_whole: bool = field(default=False, compare=False)


def default_slider(value: float, is_share: bool = False) -> Slider:
    reach = 1.0 if is_share or value == 0 else round_number_from(4 * min(abs(value), 1e300))
    low = -reach if value < 0 else 0.0
    return Slider(low, reach, round_number_from((reach - low) / 100))


def count_slider(value: float) -> Slider:
    return Slider(min(1.0, value), max(2.0, default_slider(value).high), 1.0, is_whole=True)


def round_number_from(least: float) -> float:
    """Return the first of 1, 2, 5, 10, 20, ... at any scale."""
    exponent = math.floor(math.log10(max(least, 1e-300)))
    return next(n for digit in (1, 2, 5, 10) if (n := float(f"{digit}e{exponent}")) >= least * (1 - 1e-12))
