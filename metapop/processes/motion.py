"""[motion]: drift and diffusion."""

from collections.abc import Iterator
from typing import Annotated, Any

from metapop.formulas.expression import ZERO, Formula
from metapop.scenario import Scenario
from metapop.scenario.base.entries import Matrix, Reader, is_nested, square
from metapop.scenario.base.keys import Keys, Number, OneOrRow, Shape, declare
from metapop.scenario.base.process import Process
from metapop.scenario.base.terms import Motion
from metapop.scenario.describe import weighted_sum


class MotionKeys(Keys):
    drift: OneOrRow = declare("The velocity, per axis", 0)
    diffusion: Annotated[Any, Shape(Number | list[Number] | list[list[Number]])] = declare(
        "Itô's σ: one value, a diagonal, or a matrix with a row per axis", 0
    )


class Movement(Process):
    section, meaning, keys = "motion", "dy = drift dt + diffusion dW", MotionKeys

    def read(self, keys: MotionKeys, reader: Reader) -> Iterator[Motion]:
        drift = reader.attempt(reader.per_axis, "motion.drift", keys.drift, reader.formula)
        yield Motion(drift, _diffusion(keys.diffusion, reader))

    def describe(self, scenario: Scenario) -> Iterator[str]:
        names, motion = () if scenario.network else scenario.axis_names, scenario.motion
        noises = ["dW"] if len(names) == 1 else [f"dW{k + 1}" for k in range(len(names))]
        for name, drift, row in zip(names, motion.drift, motion.diffusion, strict=False):
            yield f"d{name} = {weighted_sum([drift, *row[: len(names)]], ['dt', *noises])}"


def _diffusion(entry: Any, reader: Reader) -> Matrix:
    key = "motion.diffusion"
    if is_nested(entry):
        return square(key, entry, reader.axes, reader.formula)
    diagonal, zero = reader.per_axis(key, entry, reader.formula), Formula(key, "0", ZERO)
    return tuple(
        tuple(value if i == j else zero for j in range(len(diagonal))) for i, value in enumerate(diagonal)
    )


PROCESS = Movement()
