"""A result as HTML: a card for notebooks, and the report. All text is escaped here."""

import base64
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

import pandas as pd
import xarray as xr

from metapop.results.labels import strategy_labels, with_role
from metapop.results.step_error import step_error_text
from metapop.results.summary import (
    FIXED_HEADING,
    closing_remarks,
    error_name,
    error_of,
    fixed_strategies,
    has_errors,
    how_computed,
    is_one_path,
    own_names,
    with_error,
)
from metapop.scenario import Scenario
from metapop.scenario.describe import describe

_MOST_PATCHES = 30
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h1 { line-height: 1.2; overflow-wrap: anywhere }
h2 { margin-top: 2rem; border-bottom: 1px solid #ddd }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { text-align: left; vertical-align: top; padding: 0.2rem 1.5rem 0.2rem 0 }
th { white-space: pre-wrap }
td { white-space: pre-line; overflow-wrap: anywhere }
.model td { font: 14px/1.7 ui-monospace, monospace }
.warnings { background: #fff4dc; border-left: 4px solid #e69f00; padding: 0.6rem 1rem 0.6rem 2rem }
img { display: block; max-width: 100%; margin: 1.5rem 0 }
"""


def card(scenario: Scenario, summary: pd.DataFrame, info: Mapping[str, Any]) -> str:
    heading = f"<p><b>{escape(scenario.name)}</b>: {escape(how_computed(scenario, info))}</p>"
    return heading + _means(scenario, summary, info) + _warnings(info)


def report(
    scenario: Scenario,
    summary: pd.DataFrame,
    info: Mapping[str, Any],
    figures: Mapping[str, bytes],
    by_patch: xr.Dataset | None = None,
) -> str:
    """Return one page that needs no other file. `figures` are PNG images by name."""
    lead = f"{scenario.name}: {how_computed(scenario, info)}"
    findings = _means(scenario, summary, info)
    if by_patch is not None and by_patch.sizes["patch"] <= _MOST_PATCHES:
        findings += _table_of_patches(scenario, by_patch.isel(time=-1), info)
    return page(scenario.description or scenario.name, lead, findings, scenario, info, figures)


def page(
    title: str,
    lead: str,
    findings: str,
    scenario: Scenario | None,
    info: Mapping[str, Any],
    figures: Mapping[str, bytes],
) -> str:
    """Return a whole page around the `findings`, which are HTML."""
    model = [(heading, "\n".join(lines)) for heading, lines in describe(scenario).items()] if scenario else []
    versions = ", ".join(f"{name} {version}" for name, version in info["versions"].items())
    images = [
        f'<img alt="{escape(name)}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'
        for name, png in figures.items()
    ]
    lines = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(title)}</title><style>{_STYLE}</style>",
        f"<h1>{escape(title)}</h1><p>{escape(lead)}</p>",
        f"<h2>Result</h2>{findings}",
        f"<h2>Warnings</h2>{_warnings(info) or '<p>None.</p>'}",
        *(paragraph(f"Too small to matter: {remark}") for remark in info.get("remarks", ())),
        f'<h2>The model as understood</h2><div class="model">{table((), model)}</div>' * bool(model),
        "<h2>Figures</h2>",
        *(images or ["<p>None were drawn.</p>"]),
        f"<p><small>Run at {escape(info['created'])} with {escape(versions)}.</small></p></html>",
    ]
    return "\n".join(lines) + "\n"


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def _means(scenario: Scenario, summary: pd.DataFrame, info: Mapping[str, Any]) -> str:
    last, names, fixed = summary.iloc[-1], own_names(scenario, summary), fixed_strategies(scenario, summary)
    tables = _table_of_means(scenario, last, info, names, with_spread=True)
    if fixed:
        tables += paragraph(FIXED_HEADING) + _table_of_means(scenario, last, info, fixed, with_spread=False)
    return tables + "".join(map(paragraph, closing_remarks(scenario, summary, info)))


def _table_of_means(
    scenario: Scenario, last: pd.Series, info: Mapping[str, Any], names: list[str], with_spread: bool
) -> str:
    is_alone = is_one_path(scenario, info)
    rows = []
    for name in names:
        sd = last.get(f"{name}_sd") if with_spread and not is_alone else None
        mean = with_error(last[f"{name}_mean"], error_of(last, name))
        spread = f"{sd:.4g}" if pd.notna(sd) else ""
        rows.append((with_role(scenario, name), mean, spread, step_error_text(scenario, info, name, last)))
    headings = (
        f"At t = {last['time']:g}",
        ("Value" if is_alone else "Mean") + f" ± {error_name(info)}" * has_errors(scenario, info),
        "Spread (sd)" * any(row[2] for row in rows),
        ("Step error" if is_alone else "Step error of the mean") * any(row[3] for row in rows),
    )
    return table(headings, rows)


def _table_of_patches(scenario: Scenario, last: xr.Dataset, info: Mapping[str, Any]) -> str:
    names = scenario.strategies
    columns = [map(with_error, last[f"{n}_mean"].to_numpy(), last[f"{n}_se"].to_numpy()) for n in names]
    errors = f", ± {error_name(info)}" * has_errors(scenario, info)
    rows = zip(map(str, last["patch"].to_numpy()), *columns, strict=True)
    return paragraph(f"Frequencies by patch at t = {float(last['time']):g}{errors}:") + table(
        ("Patch", *strategy_labels(scenario)), rows
    )


def _warnings(info: Mapping[str, Any]) -> str:
    items = "".join(f"<li>{escape(warning)}</li>" for warning in info["warnings"])
    return items and f'<ul class="warnings">{items}</ul>'


def table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def cells(tag: str, texts: Sequence[str]) -> str:
        return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)

    body = [cells("th", headings)] * bool(headings) + [
        cells("th", row[:1]) + cells("td", row[1:]) for row in rows
    ]
    return f"<table>{''.join(f'<tr>{row}</tr>' for row in body)}</table>"
