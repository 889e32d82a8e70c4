"""Slow imports that are avoided, each in a process of its own."""

import subprocess
import sys
from pathlib import Path

import pytest


def test_loading_needs_neither_numba_nor_mesa():
    code = (
        "import sys, metapop.cli; metapop.load_scenario('drift'); print({'numba', 'mesa'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_reading_and_drawing_a_result_import_neither_numba_nor_mesa(small_result, tmp_path):
    program = (
        "import sys, metapop, metapop.plots.figures; metapop.load_result(sys.argv[1]).trajectories; "
        "print({'numba', 'mesa'} & set(sys.modules))"
    )
    folder = small_result.save(tmp_path / "out", figures=False)
    assert subprocess.check_output([sys.executable, "-c", program, folder], text=True).strip() == "set()"


def test_a_numba_that_was_not_tried_is_refused_with_the_bounds_of_the_package(tmp_path):
    program = (
        "import numba, metapop.cli; numba.version_info = numba.version_info._replace(short=(1, 0)); "
        "metapop.cli.main()"
    )
    command = [sys.executable, "-c", program, "plain", "--threads=1", "--out", tmp_path / "out"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 1
    assert done.stderr.startswith("numba ")
    bounds = done.stderr.partition("pip install ")[2].strip()
    assert bounds and bounds in (Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8")


@pytest.mark.long
def test_sobol_points_do_not_import_scipy_stats():
    run = "metapop.simulate('drift_mutation', agents=50, seed=1, overrides={'run.sampling': 'sobol'})"
    check = f"import sys, mesa; had = set(sys.modules); import metapop; {run}; new = set(sys.modules) - had"
    subprocess.run([sys.executable, "-c", f"{check}; assert 'scipy.stats' not in new"], check=True)
