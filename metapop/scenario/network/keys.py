"""The keys of [network]."""

from typing import Annotated, Any, Literal

from metapop.scenario.base.keys import File, Keys, Number, OneOrRow, Shape, declare


class NetworkSection(Keys):
    edges: Annotated[Any, Shape(str | list[list[Number]])] = declare(
        'A table of from, to and weight; a labelled matrix; or a list such as [["P", "Q", 0.5]]',
        None,
    )
    patches: File | None = declare("A table with a column patch, positions, and numbers for formulas", None)
    directed: bool | None = declare("Whether a link goes one way. A matrix is as it stands", None)
    shape: Literal["lattice", "ring", "star", "complete"] | None = declare("In place of edges", None)
    size: OneOrRow = declare("The number of patches of a shape; of a lattice, per axis", None)

    rivals = ({"edges", "directed"}, {"shape", "size"})
