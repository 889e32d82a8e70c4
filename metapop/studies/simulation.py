"""One run of a scenario, from start to end."""

import warnings
from collections.abc import Mapping
from typing import Any

from tqdm import tqdm

from metapop.errors import MetapopWarning
from metapop.model import MetapopModel
from metapop.results.result import Result
from metapop.scenario.loading import ScenarioLike


def simulate(
    scenario: ScenarioLike,
    *,
    overrides: Mapping[str, Any] | None = None,
    threads: int | None = None,
    progress: bool = False,
) -> Result:
    """Run a scenario through the Mesa model, on all cores unless `threads` is given.

    Each of the result's warnings is also issued as a MetapopWarning.
    """
    model = MetapopModel(scenario, overrides=overrides, threads=threads)
    if progress:
        layout = "{l_bar}{bar}| t = {n:.4g} of {total:g} [{elapsed}<{remaining}]"
        with tqdm(total=model.spec.run.duration, desc=model.spec.name, bar_format=layout, leave=False) as bar:
            model.run_model(lambda t: bar.update(t - bar.n))
    else:
        model.run_model()
    result = model.result()
    for message in result.warnings:
        warnings.warn(message, MetapopWarning, stacklevel=2)
    return result
