"""Reading a sweep's table: the varied keys, the last row of each run's summary, and how it was run."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.csv

from metapop.results.analysis import require_one_of

AFTER_SUMMARY = ("replicate", "seed", "agents", "steps", "warnings", "error")


def read_sweep(path: Path) -> pd.DataFrame:
    """pyarrow's parser reads each number back to the bit."""
    table = pyarrow.csv.read_csv(
        path,
        parse_options=pyarrow.csv.ParseOptions(newlines_in_values=True),
        convert_options=pyarrow.csv.ConvertOptions(column_types={"warnings": "string", "error": "string"}),
    )
    empty = [field.name for field in table.schema if pyarrow.types.is_null(field.type)]
    return table.to_pandas().astype(dict.fromkeys(empty, float) | {"agents": "Int64", "steps": "Int64"})


def varied_keys(table: pd.DataFrame) -> list[str]:
    return list(table.columns[: table.columns.get_loc("time")])


def quantities(table: pd.DataFrame) -> tuple[str, ...]:
    summary = table.columns[table.columns.get_loc("time") :]
    return tuple(name.removesuffix("_mean") for name in summary if name.endswith("_mean"))


def by_point(table: pd.DataFrame, name: str) -> pd.DataFrame:
    """The varied keys, and the `mean` of one quantity over the replicates, with its `se`.

    Where runs have no standard error of their own, it comes from the spread of the replicates.
    """
    require_one_of(name, quantities(table), "in the sweep")
    keys, means, errors = varied_keys(table), table[f"{name}_mean"], table[f"{name}_se"]
    points = [table[key] for key in keys] or [np.zeros(len(table))]
    runs, squares = (column.groupby(points, sort=False) for column in (means, errors**2))
    own = np.sqrt(squares.sum(min_count=1)) / runs.count()
    from_spread = runs.sem()
    pooled = pd.DataFrame({"mean": runs.mean(), "se": own.fillna(from_spread)})
    # A standard error from a few replicates is itself uncertain.
    pooled["freedom"] = (runs.count() - 1).where(own.isna(), np.inf)
    return pooled.reset_index(drop=not keys)
