"""Writes variant.csv: simulated weekly counts of a variant whose advantage is 0.08 a day, in four regions."""

from datetime import date, timedelta
from math import exp
from pathlib import Path
from random import Random

ADVANTAGE, FIRST_DAY = 0.08, date(2024, 1, 8)
# The variant's frequency on the first day, and the usual size of a sample.
REGIONS = {"North": (0.05, 120), "East": (0.02, 200), "South": (0.008, 60), "West": (0.003, 90)}

# Only random() gives the same numbers in every version of Python.
draw, rows = Random(1).random, []
for region, (start, usual) in REGIONS.items():
    for day in range(0, 85, 7):
        odds, size = start / (1 - start) * exp(ADVANTAGE * day), round(usual * (0.5 + draw()))
        count = sum(draw() < odds / (1 + odds) for _ in range(size))
        rows.append(f"{FIRST_DAY + timedelta(day)},{region},{count},{size - count}\n")
Path(__file__).with_suffix(".csv").write_text("date,region,variant,other\n" + "".join(rows), newline="\n")
