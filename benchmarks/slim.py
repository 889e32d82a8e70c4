"""Running stepping_stone.slim, for a benchmark and a test."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

SLIM = shutil.which(os.environ.get("METAPOP_SLIM", "slim"))


def run_slim(shares, start, advantage, size, generations, seed):
    """Return the last frequencies, and the seconds. `shares` is by (to, from), with any diagonal."""
    links = sparse.coo_array(shares)
    links = pd.DataFrame({"from": links.col, "to": links.row, "share": links.data})
    with tempfile.TemporaryDirectory() as folder:
        links[links["from"] != links["to"]].to_csv(Path(folder, "links.csv"), index=False)
        pd.DataFrame({"start": start, "advantage": advantage}).to_csv(Path(folder, "demes.csv"), index=False)
        constants = ["DEMES='demes.csv'", "LINKS='links.csv'", f"SIZE={size}", f"GENERATIONS={generations}"]
        script = Path(__file__).resolve().with_name("stepping_stone.slim")
        command = [SLIM, "-s", str(seed + 1), *(word for one in constants for word in ("-d", one)), script]
        lines = subprocess.run(
            command, cwd=folder, stdout=subprocess.PIPE, text=True, check=True
        ).stdout.splitlines()
    return np.array(lines[-1].split()[1:], float), float(lines[-2].split()[1])
