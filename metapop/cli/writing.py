"""Where a command's folder goes, and the lines that close its work."""

import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from metapop import progress
from metapop.assistant import assisted
from metapop.cli import printing
from metapop.cli.watching import watching
from metapop.errors import MetapopWarning
from metapop.storage.claim import claiming
from metapop.storage.destination import FolderWarning
from metapop.vector.cache_folder import is_first_run
from metapop.vector.threads import available_cores

if TYPE_CHECKING:
    from metapop.scenario import Scenario
    from metapop.storage.result import Result
    from metapop.storage.study import Study


@contextmanager
def _only_folder_warnings() -> Iterator[None]:
    """Hide metapop's warnings, but print those that say where earlier work went, however the command ends."""
    notices, show_other = [], warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        if category is FolderWarning:
            notices.append(str(message))
        else:
            show_other(message, category, *place, **more)

    try:
        with warnings.catch_warnings(action="ignore", category=MetapopWarning):
            warnings.simplefilter("always", FolderWarning)
            warnings.showwarning = show
            yield
    finally:
        for notice in notices:
            printing.say(notice, err=True)


@dataclass
class Output:
    """The options --out, --no-figures, --overwrite and --quiet."""

    out: Path | None
    figures: bool
    overwrite: bool
    quiet: bool

    @property
    def watched(self) -> bool:
        return printing.on_terminal() and not self.quiet

    @property
    def folder(self) -> Path:
        assert self.out
        return self.out

    @contextmanager
    def working(self, name: str) -> Iterator[None]:
        """Claim the folder, outputs/`name` by default. Warnings are printed at the end instead."""
        self.out = self.out or Path("outputs", name)
        with _only_folder_warnings(), watching(self.watched), claiming(self.out):
            yield

    def assisted(self, threads: int | None, to_compile: "Scenario | None") -> AbstractContextManager[None]:
        """Have an assistant get ready while this process imports. It is for a command with one result."""
        works: list[tuple[Any, ...]] = [("metapop.plots.figures:warm_up",)] if self.figures else []
        if to_compile and is_first_run():
            works.insert(0, ("metapop.engine.ensemble:compile_for", to_compile))
        owns_process, cores = click.get_current_context().obj, threads or available_cores()
        return assisted(works) if works and owns_process and cores > 1 else nullcontext()

    def finish(self, outcome: "Result | Study") -> None:
        with progress.stage("writing the folder"):
            outcome.save(self.folder, figures=self.figures, overwrite=self.overwrite)
        self.tell(outcome)

    def tell(self, outcome: "Result | Study") -> None:
        if not self.quiet:
            printing.print_outcome(outcome)
        printing.print_warnings(outcome.warnings)
        if not self.quiet:
            printing.say(f"Wrote {self.folder}")
