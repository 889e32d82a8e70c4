"""Writes two_hills.csv: a plain with a high hill and a low one."""

from math import exp
from pathlib import Path


def food(east, north):
    high = 1.6 * exp(-((east - 7) ** 2 + (north - 6.5) ** 2) / 5)
    low = 1.0 * exp(-((east - 2.5) ** 2) / 3 - (north - 3) ** 2 / 7)
    return 0.4 + high + low


points = [k / 2 for k in range(21)]
rows = [f"{east:g},{north:g},{food(east, north):.3f}\n" for east in points for north in points]
Path(__file__).with_suffix(".csv").write_text("east,north,food\n" + "".join(rows), newline="\n")
