"""The paper's experiments at T, from an independent simulation of 4,000,000 paths of 512 steps."""

from typing import NamedTuple


class End(NamedTuple):
    hawk_mean: float
    moved_right_mean: float
    y_sd: float
    outside: float


REFERENCE = {
    "random_motion": End(0.7006, 0.1990, 1.183, 0.0000),
    "drift": End(0.6773, 0.4961, 8.610, 0.9226),
    "mutation": End(0.6447, 0.4090, 5.427, 0.4573),
    "drift_mutation": End(0.6455, 0.5336, 8.343, 0.9114),
}
