"""The files that the page hands out."""

from typing import Any, NamedTuple

from metapop.accuracy.plan import make_plan
from metapop.app.session import PageModel, edited
from metapop.scenario import Scenario
from metapop.scenario.archive import packed
from metapop.scenario.saving import scenario_files
from metapop.scenario.seeds import seed_of
from metapop.vector.threads import available_cores


class Download(NamedTuple):
    name: str
    data: bytes


def scenario_download(base: Scenario, changes: dict[str, Any]) -> Download:
    """Save the settings, since the model may lag behind them. With tables or maps it is an archive."""
    spec = edited(base, changes)
    files = scenario_files(spec.as_run(seed_of(spec), make_plan(spec, available_cores()).steps, replicates=1))
    if len(files) == 1:
        return Download(f"{spec.name}.toml", files["scenario.toml"])
    return Download(f"{spec.name}.zip", packed(files))


def summary_download(model: PageModel) -> Download:
    with model.lock:
        table = model.result().summary.to_csv(index=False, lineterminator="\n")
    return Download(f"{model.spec.name}_summary.csv", table.encode())
