"""One tab's scenario, its settings, and the model that it steps. Nothing here knows Solara."""

import gc
import io
import threading
import zipfile
from typing import Any

from metapop.app import server
from metapop.errors import MetapopError
from metapop.model import MetapopModel
from metapop.scenario import Scenario, load_scenario
from metapop.scenario.saving import scenario_files
from metapop.scenario.shipped import shipped_scenarios


class Session:
    def __init__(self, start: Scenario) -> None:
        shipped = shipped_scenarios()
        is_shipped = start.name in shipped and start.folder == shipped[start.name].parent
        self.choice = start.name if is_shipped else f"{start.name} (your file)"
        self.choices: dict[str, Scenario | str] = {self.choice: start}
        self.choices |= {name: str(path) for name, path in shipped.items() if name != self.choice}
        # What the controls show, which may be invalid, and the last scenario that was not.
        self.base, self.scenario = start, start
        self.changes: dict[str, Any] = {}
        self.refusal = ""

    def choose(self, choice: str) -> None:
        self.choice, self.base, self.changes = choice, load_scenario(self.choices[choice]), {}

    def change(self, changes: dict[str, Any]) -> None:
        self.changes = self.changes | changes

    def new_model(self) -> "PageModel | None":
        """With the present settings. If they are invalid there is none, and `refusal` says why."""
        try:
            model = PageModel(self, load_scenario(self.base, self.changes))
        except (MetapopError, MemoryError) as error:
            self.refusal = str(error) or "Out of memory; use fewer subpopulations"
            return None
        self.refusal = ""
        return model


class PageModel(MetapopModel):
    """The model as Mesa's controls drive it: from several threads, and made anew by Reset."""

    def __init__(self, session: Session, changed: Scenario | None = None) -> None:
        """Reset passes only the session."""
        # A Mesa model is a cycle, which only a collection frees.
        gc.collect()
        self.lock = threading.RLock()
        self.failure = ""
        super().__init__(changed or session.scenario)
        # With its seed, so that Reset repeats the run.
        session.scenario = self.spec if self.spec.run.seed is not None else self._seeded(session)

    def _seeded(self, session: Session) -> Scenario:
        session.change({"run.seed": self.seed})
        return load_scenario(self.spec, {"run.seed": self.seed})

    def step(self) -> None:
        with self.lock:
            if server.stopping.is_set():
                self.running = False
            elif not self.failure:
                try:
                    super().step()
                except MetapopError as error:
                    self.failure = str(error)

    def summary_csv(self) -> str:
        with self.lock:
            return self.result().summary.to_csv(index=False, lineterminator="\n")

    @property
    def download_name(self) -> str:
        return f"{self.spec.name}.{'zip' if self.spec.data_digests else 'toml'}"

    def scenario_download(self) -> bytes:
        """The scenario, in an archive with its tables and maps if it reads any."""
        files = scenario_files(self.spec.as_run(self.seed, self.plan.steps))
        if len(files) == 1:
            return files["scenario.toml"]
        with zipfile.ZipFile(archive := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as folder:
            for path, data in files.items():
                folder.writestr(path, data)
        return archive.getvalue()
