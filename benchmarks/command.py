"""Time the whole command against `import mesa`, and measure its memory. Needs Linux or macOS.

python benchmarks/command.py [--rounds 9]
"""

import argparse
import os
import statistics
import tempfile
from pathlib import Path

from machine import describe_machine
from timing import measure_process, print_table


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=9)
    rounds = parser.parse_args().rounds
    with tempfile.TemporaryDirectory() as folder:
        cache = Path(folder, "cache")

        def run(scenario, *options):
            out = str(Path(folder, "result"))
            return ["-m", "metapop", scenario, "--seed=1", "--quiet", "--out", out, *options]

        measure_process(run("drift_mutation"), cache)
        rows = {"First run of another scenario": [measure_process(run("drift"), cache)]}
        compiled = sorted(cache.rglob("*"))
        commands = {
            '`python -c "import mesa"`': ["-c", "import mesa"],
            "`metapop drift_mutation --no-figures`": run("drift_mutation", "--no-figures"),
            "The same with `--set parameters.G=0.9`": run(
                "drift_mutation", "--no-figures", "--set", "parameters.G=0.9"
            ),
            "`metapop drift_mutation`": run("drift_mutation"),
            "`metapop solve drift_mutation`": ["-m", "metapop", "solve", *run("drift_mutation")[2:]],
        }
        for turn in range(rounds):
            first = measure_process(run("drift_mutation"), Path(folder, f"empty-{turn}"))
            rows.setdefault("`metapop drift_mutation`, with an empty cache", []).append(first)
            for name, arguments in commands.items():
                rows.setdefault(name, []).append(measure_process(arguments, cache))
        assert sorted(cache.rglob("*")) == compiled, "a later run compiled something"

    seconds = {name: statistics.median(taken for taken, _ in samples) for name, samples in rows.items()}
    baseline = seconds[next(iter(commands))]
    print(f"{describe_machine()}; {os.cpu_count()} cores; median of {rounds} rounds\n")
    table = [
        [name, f"{taken:.2f}", f"{taken / baseline:.2f}", f"{max(memory for _, memory in rows[name]):.0f}"]
        for name, taken in seconds.items()
    ]
    print_table(["", "Seconds", "Against importing Mesa", "Peak memory, MB"], table)


if __name__ == "__main__":
    main()
