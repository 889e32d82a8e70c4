"""Time and peak memory of the whole command against the number of subpopulations. Needs Linux or macOS.

python benchmarks/size.py [1e5 1e6 1e7]
"""

import argparse
import json
import os
import tempfile
from pathlib import Path

import pandas as pd
from machine import describe_machine
from timing import measure_process, print_table


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sizes", nargs="*", type=float, default=[1e5, 1e6, 1e7])
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "result")
        command = ["-m", "metapop", "drift_mutation", "--seed=1", "--quiet", "--no-figures"]
        command += ["--out", out, "--agents"]
        measure_process([*command, 1])
        for size in map(int, parser.parse_args().sizes):
            seconds, memory = measure_process([*command, size])
            record, last = (
                json.loads((out / "run.json").read_bytes()),
                pd.read_csv(out / "summary.csv").iloc[-1],
            )
            each = record["timings"]["simulate"] / (size * record["steps"]) * 1e9
            hawks = f"{last['hawk_mean']:.6f} ± {last['hawk_se']:.6f}"
            rows.append([f"{size:,}", f"{seconds:.1f}", f"{each:.2f}", f"{memory:.0f}", hawks])
    print(f"{describe_machine()}; {os.cpu_count()} cores\n")
    print_table(["Subpopulations", "Seconds", "ns per agent-step", "Peak memory, MB", "Mean hawk at T"], rows)


if __name__ == "__main__":
    main()
