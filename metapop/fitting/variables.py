"""Which variables bear on the data, and those whose start or path a fit cannot follow."""

from collections.abc import Iterator

import numpy as np

from metapop.errors import Mistake
from metapop.fitting.design import Design
from metapop.formulas.expression import axes_read
from metapop.scenario import Scenario
from metapop.scenario.base.entries import is_zero
from metapop.scenario.base.terms import Change, Reset, Sharing, Term
from metapop.scenario.rereading import read_by


def variable_of(term: Term) -> str:
    """Return the one that it changes, or an empty string."""
    return (
        term.variable.name if isinstance(term, Change) else term.variable if isinstance(term, Reset) else ""
    )


def felt_variables(design: Design, scenario: Scenario) -> set[str]:
    """Return those that the data have, or that act on something that they have."""
    terms, space = scenario.terms.unshared.declared, scenario.space
    felt = {"", *(law.variable.name for law in design.laws if law.kind)}
    for _ in design.laws:
        nodes = [formula.node for term in terms if variable_of(term) in felt for formula in term.formulas()]
        nodes += [role.baseline.node for role in scenario.game.roles]
        felt |= {space.coordinate_names[k] for k in axes_read(nodes)}
    return felt & {law.variable.name for law in design.laws}


def check_variables(design: Design, scenario: Scenario) -> None:
    for sharing in scenario.terms.each(Sharing):
        random = [variable_of(term) for term in sharing.terms if term.is_random]
        drawn = [c.variable.name for c in sharing.changes if c.variable.start and c.variable.start.is_random]
        name, *_ = *random, *drawn
        raise Mistake(
            f"variables.{name}.shared",
            "gives all sites one random path, but a fit filters each by itself; if the path was recorded, "
            "make it a field over time, or else fit one site with no network, or "
            "remove shared = true if each has its own",
        )
    switching = {term.variable for term in scenario.terms.active(Reset)}
    for name in (law.variable.name for law in design.laws if law.kind == "exact"):
        if name not in switching:
            remedy = (
                "give it a rate above 0, or make it a parameter, which its column then sets for each site"
            )
            raise Mistake(f"variables.{name}.switching", f"is 0, but the data have a column of it; {remedy}")
    for name in late_variables(design, scenario) if np.ptp(design.start_times) else ():
        if any(law.variable.name == name and law.variable.is_shared for law in design.laws):
            raise Mistake(
                f"variables.{name}.start",
                "is shared and holds at t = 0, but free starts are at each site's first sample, and those "
                'differ; set fit.start = "initial", or write the start as a formula of t',
            )


def late_variables(design: Design, scenario: Scenario) -> Iterator[str]:
    """Yield those whose `start` stands for a later time than 0, though they have changed by then."""
    if not design.start_times.any():
        return
    felt = felt_variables(design, scenario) - {law.variable.name for law in design.free_variables.values()}
    changing = {
        variable_of(term)
        for term in scenario.terms.unshared.active(Term)
        if term.is_random or (isinstance(term, Change) and not is_zero(term.drift))
    }
    for variable in (law.variable for law in design.laws if law.variable.name in felt & changing):
        assert variable.start
        own = read_by(design.scenario, [variable.start.text]) & {
            *design.request.per_site,
            *design.data.covariates,
        }
        if not (
            own or variable.start.text == "stationary" or any("t" in n.uses for n in variable.start.terms)
        ):
            yield variable.name
