import pandas as pd
import pytest
from paper_reference import REFERENCE

from metapop.cli.entry import run_command


@pytest.mark.long
def test_the_figures_and_the_verdicts(tmp_path):
    assert run_command(["paper", "--agents", "100000", "--out", str(tmp_path / "paper")]) == 0
    figures = {path.stem for path in (tmp_path / "paper/figures").iterdir()}
    assert figures == {"random_motion", "drift", "mutation", "drift_mutation", "convergence"}
    claims = pd.read_csv(tmp_path / "paper/claims.csv")
    (failed,) = claims[~claims["verdict"].str.startswith("holds")].itertuples()
    assert (failed.experiment, failed.verdict) == ("drift", "does not hold")
    assert abs(failed.value - REFERENCE["drift"].hawk_mean) < 4 * failed.error
