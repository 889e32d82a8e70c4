"""What a study of several runs, or of none, finds: tables, words and figures, and their folder."""

import os
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import pandas as pd

from metapop.scenario import Scenario
from metapop.scenario.saving import scenario_files
from metapop.storage import html
from metapop.storage.folder import replacing
from metapop.storage.run_json import complete_folder, new_record


class Table(NamedTuple):
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]


class Study(ABC):
    """Printing one gives its findings. `save` writes them with its tables and figures."""

    command: ClassVar[str]
    scenario: Scenario | None
    warnings: Sequence[str]
    remarks: Sequence[str] = ()

    @property
    @abstractmethod
    def title(self) -> str: ...

    @abstractmethod
    def findings(self) -> list[str | Table]: ...

    @abstractmethod
    def tables(self) -> dict[str, pd.DataFrame]: ...

    @abstractmethod
    def figure_files(self) -> dict[str, bytes]:
        """PNG images by name."""

    def figures_for_print(self) -> dict[str, bytes]:
        """PDF files by name."""
        return {}

    def notes(self) -> dict[str, Any]:
        """For run.json."""
        return {}

    def save(self, folder: str | os.PathLike[str], *, figures: bool = True, overwrite: bool = False) -> Path:
        """Write a folder, whole or not at all. What it held is kept, as by `Result.save`."""
        name, images = (
            self.scenario.name if self.scenario else self.command,
            self.figure_files() if figures else {},
        )
        info = new_record(
            name, study=self.command, **self.notes(), warnings=list(self.warnings), remarks=list(self.remarks)
        )
        lead = self.scenario.description if self.scenario else ""
        files = {
            **{f"{name}.csv": csv_text(table).encode() for name, table in self.tables().items()},
            **(scenario_files(self.scenario) if self.scenario else {}),
            **{f"figures/{name}.png": png for name, png in images.items()},
            **{
                f"figures/{name}.pdf": pdf
                for name, pdf in (self.figures_for_print() if figures else {}).items()
            },
            "report.html": html.page(
                self.title, lead, self._findings_html(), self.scenario, info, images
            ).encode(),
        }
        with replacing(Path(folder), overwrite) as draft:
            complete_folder(draft, files, info)
        return Path(folder)

    def _findings_html(self) -> str:
        return "".join(
            html.paragraph(part) if isinstance(part, str) else html.table(*part) for part in self.findings()
        )

    def _repr_html_(self) -> str:
        return html.paragraph(self.title) + self._findings_html()

    def __repr__(self) -> str:
        return "\n".join([self.title, *(p if isinstance(p, str) else _aligned(p) for p in self.findings())])


def _aligned(table: Table) -> str:
    rows = [table.headings, *table.rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def csv_text(table: pd.DataFrame) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def guarded(cell: Any) -> Any:
        return (
            f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell
        )

    texts = {
        name: table[name].map(guarded) for name in table if not pd.api.types.is_numeric_dtype(table[name])
    }
    return table.assign(**texts).rename(columns=guarded).to_csv(index=False, lineterminator="\n")
