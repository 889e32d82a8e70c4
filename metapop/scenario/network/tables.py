"""A network from `network.edges` and `network.patches`, read once for as long as they stay the same."""

from collections.abc import Collection, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

from metapop.errors import Mistake
from metapop.readers.given import Given
from metapop.scenario.base.entries import describe_entry
from metapop.scenario.base.network import Network
from metapop.scenario.network.keys import NetworkSection
from metapop.scenario.network.sources import Source


def read_network(
    section: NetworkSection,
    folder: Path,
    strategies: Sequence[str],
    axes: Sequence[str],
    used: Collection[str] = (),
) -> tuple[Network, list[str]]:
    """Return the network, and any notes. `used` are the names in formulas, whose columns must be whole."""
    if not isinstance(section.edges, str | list | Given | None):
        remedy = 'give a file, or a list such as [["P", "Q", 0.5]]'
        raise Mistake("network.edges", f"is {describe_entry(section.edges)}; {remedy}")
    edges, patches = (
        None if entry is None else Source.of(f"network.{key}", entry, folder)
        for key, entry in (("edges", section.edges), ("patches", section.patches))
    )
    network, notes = _read(edges, patches, section.directed, tuple(strategies), tuple(axes), frozenset(used))
    return network, list(notes)


@lru_cache(maxsize=2)
def _read(
    edges: Source | None, patches: Source | None, directed: bool | None, *names: Any
) -> tuple[Network, list[str]]:
    # Here, since it imports pyarrow, which is slow.
    from metapop.scenario.network.assembling import Assembly

    assembly = Assembly(*names)
    return assembly.network(edges, patches, directed), assembly.notes
