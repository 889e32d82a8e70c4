import pandas as pd
import pytest

from metapop.cli.entry import run_command


@pytest.mark.long
def test_the_figures_and_the_verdicts(tmp_path):
    assert run_command(["paper", "--agents", "100000", "--out", str(tmp_path / "paper")]) == 0
    figures = {path.stem for path in (tmp_path / "paper/figures").iterdir()}
    assert figures == {"random_motion", "drift", "mutation", "drift_mutation", "convergence"}
    claims = pd.read_csv(tmp_path / "paper/claims.csv")
    (failed,) = claims[~claims["verdict"].str.startswith("holds")].itertuples()
    # The backward equation gives 0.6774.
    assert (failed.experiment, failed.verdict) == ("drift", "does not hold")
    assert abs(failed.value - 0.6774) < 4 * failed.error
