"""[network] within its scenario: where its patches are, what formulas read of them, and what it rules out."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from metapop.errors import Mistake
from metapop.formulas.expression import ZERO, Formula
from metapop.formulas.parser import NAME
from metapop.readers.given import Given, contents, located
from metapop.readers.text_files import Unreadable
from metapop.scenario.base.axes import Axis
from metapop.scenario.base.entries import Reader
from metapop.scenario.base.network import DEGREE, MAX_PATCHES, Network
from metapop.scenario.base.terms import Change, Patches, Term
from metapop.scenario.base.unchecked import formulas_in, section_of, sections_of
from metapop.scenario.base.variables import Variable
from metapop.scenario.document.schema import ScenarioFile
from metapop.scenario.network.keys import NetworkSection
from metapop.scenario.network.shapes import built_in
from metapop.scenario.network.tables import read_network


def names_in_payoff_files(
    document: Mapping[str, Any], folder: Path, simplices: list[Sequence[str]]
) -> set[str]:
    """Their formulas may read a patch's columns too. The game reports any mistake in them."""
    rows = []
    for section, own in zip(sections_of(document, "game"), simplices, strict=False):
        if not isinstance(entry := section_of(section, "payoff").get("file"), str | Given):
            continue
        # Here, since it imports pyarrow, which is slow.
        from metapop.readers.matrix import MAX_MATRIX_BYTES, read_matrix

        # Any role whose strategies fit the columns gives the same cells.
        for against in simplices:
            with suppress(Unreadable):
                rows += read_matrix(contents(located(entry, folder), MAX_MATRIX_BYTES), own, against)[0]
                break
    return {name for text in formulas_in(rows) for name in NAME.findall(text)}


def read_tables(
    file: ScenarioFile, folder: Path, strategies: list[str], used: Collection[str]
) -> tuple[Network | None, list[str]]:
    """Return a network that is not built in, and notes. Formulas need its columns, so it comes first."""
    if not (section := file.network):
        return None, []
    for key in ("edges", "patches", "directed") if section.shape else ():
        if getattr(section, key) is not None:
            raise Mistake(f"network.{key}", "and network.shape both give the network; keep one")
    if (section.shape is None) != (section.size is None):
        fault = (
            "missing; give the number of patches" if section.shape else "is for a network.shape; remove it"
        )
        raise Mistake("network.size", fault)
    if section.shape:
        return None, []
    if section.edges is None and section.patches is None:
        raise Mistake("network.edges", 'missing; give the links, or a shape such as "ring" and its size')
    return read_network(section, folder, strategies, file.space.axes, used)


def columns_read(file: ScenarioFile, listed: Network | None, used: Collection[str]) -> list[str]:
    """List the names in formulas that are numbers of a patch. The scenario's own `degree` wins."""
    names = [name for name in (listed.columns if listed else ()) if name not in file.space.axes]
    is_free = DEGREE not in (*names, *file.parameters, *file.fields, *file.space.axes)
    return [name for name in names + [DEGREE] * bool(file.network and is_free) if name in used]


def build_network(file: ScenarioFile, listed: Network | None, reader: Reader) -> Network:
    """Return the network. With no space.range, the window of `reader.space` is fitted to its patches."""
    assert file.network
    network = listed or _of_shape(file.network, reader)
    for axis in reader.space.axes:
        if axis.name not in network.columns:
            remedy = 'use shape = "lattice"' if network.shape else "give network.patches that column"
            fault = f"the patches have no position along {axis.name}"
            raise Mistake("network", f"{fault}; {remedy}, or remove [space] and [fields]")
    if listed and "range" not in file.space.model_fields_set:
        axes = tuple(_around(axis, listed.columns[axis.name]) for axis in reader.space.axes)
        reader.space = replace(reader.space, axes=axes)
    for axis in reader.space.axes:
        places = network.columns[axis.name]
        if (beyond := (places < axis.low) | (places > axis.high)).any():
            patch = f"patch {network.names[beyond.argmax()]}, at {axis.name} = {places[beyond.argmax()]:g}"
            raise Mistake("space.range", f"does not hold {patch}; widen it, or leave it out")
    return network


def _of_shape(section: NetworkSection, reader: Reader) -> Network:
    def size(key: str, entry: object) -> int:
        return reader.whole(key, entry, 1, MAX_PATCHES)

    if section.shape != "lattice":
        return built_in(section.shape, (size("network.size", section.size),), ())
    if isinstance(section.size, list) and (count := len(section.size)) != len(reader.axes):
        example = ", ".join(f'"y{k + 1}"' for k in range(min(count, 3))) + ", ..." * (count > 3)
        fault = f"has {count} sizes for the axes {', '.join(reader.axes)}"
        raise Mistake("network.size", f"{fault}; name one for each, as in axes = [{example}] under [space]")
    return built_in("lattice", reader.per_axis("network.size", section.size, size), reader.space.axes)


def _around(axis: Axis, places: np.ndarray) -> Axis:
    low, high = float(places.min()), float(places.max())
    margin = 0.05 * (high - low) or max(1.0, 0.05 * abs(low))
    return replace(axis, low=low - margin, high=high + margin)


def terms_of(network: Network, columns: Collection[str]) -> Iterator[Term]:
    """A column that formulas read is a variable that never changes."""
    yield Patches(section="network")
    zero = Formula("network.patches", "0", ZERO)
    for name in columns:
        variable = Variable(name, *_around(Axis(name), network.numbers(name)).window, is_column=True)
        yield Change(variable, zero, zero, section="network")
