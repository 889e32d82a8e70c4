"""The promise, on models drawn at random: each is right to 1% of its spread, or is warned of.

METAPOP_FIRST_SEED gives other draws.
"""

import os

import numpy as np
import pytest
from families import FAMILIES, draw
from support import simulate_quietly

from metapop import load_scenario
from metapop.formulas.arithmetic import Evaluator
from metapop.runs.cost import estimate_cost

FIRST_SEED, DRAWS, PER_TEST = int(os.environ.get("METAPOP_FIRST_SEED", 0)), 306, 102
# Some 3,000 numbers are compared.
SIGMAS = 4.5
WITHOUT_SPREAD = 2e-4
SECONDS = 1.0


def faults_of(result, truth):
    """Errors beyond 1% of the spread and what sampling explains."""
    spec, paths, count = result.scenario, result.trajectories, result.info["agents"]
    for (_, row), known in zip(result.summary.iloc[1:].iterrows(), truth, strict=True):
        sample = paths[paths["time"] == row["time"]]
        x, y = (sample[list(names)].to_numpy().T for names in (spec.strategies, spec.axis_names))
        for name, (mean, sd) in known.items():
            noise = 0 if spec.mixes else SIGMAS / np.sqrt(count)
            allowed = (0.01 + noise) * sd + (WITHOUT_SPREAD if sd < 1e-3 and name == "a" else 0)
            # So rare an event may be missed, or met a few times.
            is_count = name == "mutations" or (
                name in spec.observables and mean * (1 - mean) == pytest.approx(sd**2)
            )
            if abs(row[f"{name}_mean"] - mean) > allowed + is_count * 5 / count:
                yield f"mean of {name} at {row['time']:g}: {row[f'{name}_mean']}, not {mean} ± {sd}"
            if is_count:
                continue
            values = (
                sample[name]
                if name in sample
                else Evaluator(x=x, y=y, t=row["time"])(spec.observables[name].node)
            )
            kurtosis = np.mean(((np.asarray(values) - mean) / (sd + 1e-30)) ** 4)
            allowed += noise * sd * (np.sqrt(np.clip(kurtosis - 1, 0, count)) / 2 - 1)
            if abs(row[f"{name}_sd"] - sd) > allowed:
                yield f"sd of {name} at {row['time']:g}: {row[f'{name}_sd']}, not {sd}"


def outcome_of(seed, folder):
    """The draw's warnings, and its faults."""
    _, keys, truth = draw(seed, folder)
    spec = load_scenario(keys)
    if not spec.mixes:
        agents = np.clip(spec.run.agents * SECONDS / estimate_cost(spec, threads=1).seconds, 10_000, 400_000)
        spec = spec.with_run(agents=int(agents) if spec.is_random else 1)
    result = simulate_quietly(spec, threads=1)
    return [w for w in result.warnings if not w.startswith("mixing: ")], list(faults_of(result, truth))
