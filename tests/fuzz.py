"""Fuzz formulas, scenario files and tables: each must load, or be refused with a ScenarioError.

pip install atheris
python tests/fuzz.py -max_total_time=600
"""

import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["metapop", "tomllib"]):
    from metapop import ScenarioError
    from metapop.scenario import load_scenario
    from metapop.scenario.describe import describe
    from metapop.scenario.document.schema import schema
    from metapop.scenario.document.toml_text import parse_value
    from metapop.scenario.saving import scenario_files

from support import document

KEYS = [*schema().keys, *(f"{section}.{key}" for section, keys in schema().keys.items() for key in keys)]
KEYS += ["description", "parameters.p", "observables.o", "sliders.p", "fields.f", "initial[1].x"]
WHOLE = document(parameters={"p": 1}, mutation={"rate": 1, "fraction": 0}, mixing={"rate": 1, "cell": 1})
VALUES = [
    "[0, 1]",
    "[[1, 2], [3, 4]]",
    "1e308",
    "-inf",
    "nan",
    "1979-05-27",
    '{ distribution = "normal", mean = 0, sd = 1 }',
]
FORMULAS = ["where(0 < y <= 1 and not a, √2·π, −y²) ^ max(t, 1e3, ½) / slope(y)", "arctan(1_0.5e-3) ** -p"]
TABLES = ["a,b,y\n0.5,0.5,1\n1,0,2\n", 'Title\nA;b;y;f\n"0,5";0,5;1;NA\n1;0;2;3\n', "y\tf\n0\t1\n1\t2\n"]
TABLES += ["site,type,n\nP,a,1\nP,b,3\nTotal,a,1\n", ",a,b\na,1,2\nb,3,4\n", ",0,1\n0,1,2\n1,3,NA\n"]
TABLES += ["ncols 2\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 1\n1 2\n3 4\n"]


def attempt(data, folder):
    kind, body, path = data[:1], data[1:], folder / "input"
    text = body.decode(errors="replace")
    path.write_bytes(body)
    key, _, value = text.partition("=")
    scenario, overrides = {
        b"s": (path, {}),
        b"k": (WHOLE, {key: parse_value(value)}),
        b"t": (WHOLE, {"initial.file": path}),
        b"p": (WHOLE, {"game.payoff": {"file": path}}),
        b"g": (WHOLE, {"fields.f.file": path, "space.axes": ["lon", "y"]}),
        b"m": (WHOLE, {"fields.f.file": path}),
    }.get(kind, (WHOLE, {"motion.drift": text}))
    with suppress(ScenarioError):
        loaded = load_scenario(scenario, overrides)
        describe(loaded)
        scenario_files(loaded)


def main():
    seeds = [
        f"s{path.read_text(encoding='utf-8')}" for path in Path(__file__).parents[1].glob("scenarios/*.toml")
    ]
    seeds += [f"k{key}={value}" for key in KEYS for value in VALUES] + [f"f{text}" for text in FORMULAS]
    seeds += [kind + text for kind in "tmpg" for text in TABLES]
    with tempfile.TemporaryDirectory() as corpus, tempfile.TemporaryDirectory() as folder:
        for number, seed in enumerate(seeds):
            Path(corpus, str(number)).write_text(seed, encoding="utf-8")
        atheris.Setup([*sys.argv, "-timeout=20", corpus], lambda data: attempt(data, Path(folder)))
        atheris.Fuzz()


if __name__ == "__main__":
    main()
