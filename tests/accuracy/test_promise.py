"""The promise, on models drawn at random: each is right to 1% of its spread, or is warned of or refused.

METAPOP_FIRST_SEED gives other draws.
"""

import os

import numpy as np
import pytest
from families import draw

from metapop import RunError, load_scenario, simulate
from metapop.accuracy.plan import make_plan
from metapop.formulas.arithmetic import Evaluator

FIRST_SEED, DRAWS, PER_TEST = int(os.environ.get("METAPOP_FIRST_SEED", 0)), 300, 60
# Some 3,000 numbers are compared.
SIGMAS = 4.5
WITHOUT_SPREAD = 2e-4
WORK_PER_DRAW, COST_IN_PARTS, ADAPTIVE_WORK = 8e7, 10, 8000


def faults_of(result, truth):
    """Errors beyond 1% of the spread and what sampling explains."""
    spec, paths, count = result.scenario, result.trajectories, result.info["agents"]
    for (_, row), known in zip(result.summary.iloc[1:].iterrows(), truth, strict=True):
        sample = paths[paths["time"] == row["time"]]
        x, y = (sample[list(names)].to_numpy().T for names in (spec.strategies, spec.axis_names))
        for name, (mean, sd) in known.items():
            noise = 0 if spec.terms.relaxation else SIGMAS / np.sqrt(count)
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
            # The tracked paths may lack the few that have jumped.
            kurtosis = max(kurtosis, 3 + 1 / (known["mutations"][0] + 1e-30) if "mutations" in known else 0)
            allowed += noise * sd * (np.sqrt(np.clip(kurtosis - 1, 0, count)) / 2 - 1)
            if abs(row[f"{name}_sd"] - sd) > allowed:
                yield f"sd of {name} at {row['time']:g}: {row[f'{name}_sd']}, not {sd}"


def of_steps(result):
    """Warnings of anything else excuse no error."""
    return [text for text in result.warnings if not text.startswith(("mixing: ", "parameters.", "fields."))]


def outcome_of(seed, folder):
    """The draw's warnings of its steps, and its faults."""
    _, keys, truth = draw(seed, folder)
    spec = load_scenario(keys)
    try:
        plan = make_plan(spec)
    except RunError as refusal:
        assert "run.steps" in str(refusal)
        return [str(refusal)], []
    if not spec.terms.relaxation:
        work = (plan.steps or ADAPTIVE_WORK) * (COST_IN_PARTS if plan.setup.in_substeps(plan.steps) else 1)
        agents = np.clip(WORK_PER_DRAW / work, 10_000, 400_000)
        spec = spec.with_run(agents=int(agents) if spec.is_random else 1)
    result = simulate(spec, threads=1)
    return of_steps(result), list(faults_of(result, truth))


@pytest.mark.may_warn("run.steps: ", "no standard errors", "nothing uses it", "off the map")
@pytest.mark.long
@pytest.mark.parametrize("first", range(FIRST_SEED, FIRST_SEED + DRAWS, PER_TEST))
def test_no_draw_is_silently_wrong_and_few_are_warned(first, tmp_path, request):
    if first % (2 * PER_TEST):
        request.getfixturevalue("equal_steps")
    outcomes = {seed: outcome_of(seed, tmp_path) for seed in range(first, first + PER_TEST)}
    assert not {seed: faults for seed, (warnings, faults) in outcomes.items() if faults and not warnings}
    warned = {seed: warnings for seed, (warnings, _) in outcomes.items() if warnings}
    assert len(warned) <= 0.05 * PER_TEST, warned


@pytest.mark.may_warn("steps are too coarse", "nothing uses it")
def test_an_error_of_a_few_percent_would_be_found(tmp_path):
    _, keys, truth = draw(0, tmp_path)
    result = simulate(keys, overrides={"run.steps": 256})
    assert of_steps(result) and list(faults_of(result, truth))
