"""What a study of several runs, or of none, finds: tables, words and figures, and their folder."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import pandas as pd

from metapop.scenario import Scenario
from metapop.scenario.saving import scenario_files
from metapop.storage import html
from metapop.storage.folder import replacing
from metapop.storage.run_json import complete_folder, new_record

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Figures = Iterator[tuple[str, "Figure"]]
_MOST_ROWS = 60


class Table(NamedTuple):
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]

    def cut_short(self, file: str) -> list["str | Table"]:
        """Return the first rows, and a line that names the `file` which has the others."""
        more = [f"and {len(self.rows) - _MOST_ROWS} more in {file}"] * (len(self.rows) > _MOST_ROWS)
        return [Table(self.headings, self.rows[:_MOST_ROWS]), *more]


class Study(ABC):
    """Printing one gives its findings. `save` writes them with its tables and figures."""

    command: ClassVar[str]
    figure_formats: ClassVar[tuple[str, ...]] = ("png",)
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
    def figures(self) -> Figures:
        """Yield each figure with its name. Import the plots within it, since matplotlib is slow to import."""

    def figure_files(self, suffix: str = "png") -> dict[str, bytes]:
        """Return the contents of each figure's file, by the figure's name."""
        from metapop.plots.base.figure_layout import rendered

        return rendered(self.figures(), suffix)

    def notes(self) -> dict[str, Any]:
        """Return the study's own entries of run.json."""
        return {}

    def save(self, folder: str | os.PathLike[str], *, figures: bool = True, overwrite: bool = False) -> Path:
        """Write a folder, whole or not at all. What it held is kept, as by `Result.save`."""
        spec = self.scenario
        name, lead = (spec.name, spec.description) if spec else (self.command, "")
        drawn = {suffix: self.figure_files(suffix) for suffix in self.figure_formats if figures}
        info = new_record(
            name, study=self.command, **self.notes(), warnings=list(self.warnings), remarks=list(self.remarks)
        )
        report = html.page(self.title, lead, self._findings_html(), spec, info, drawn.get("png", {}))
        files = {f"{name}.csv": _csv_text(table).encode() for name, table in self.tables().items()}
        files |= {"report.html": report.encode(), **(scenario_files(spec) if spec else {})}
        for suffix, images in drawn.items():
            files |= {f"figures/{name}.{suffix}": image for name, image in images.items()}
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


def _csv_text(table: pd.DataFrame) -> str:
    """Return the table as CSV. Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def guarded(cell: Any) -> Any:
        is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{cell}" if is_formula else cell

    texts = {
        name: table[name].map(guarded) for name in table if not pd.api.types.is_numeric_dtype(table[name])
    }
    return table.assign(**texts).rename(columns=guarded).to_csv(index=False, lineterminator="\n")
