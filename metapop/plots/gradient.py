"""The ways to the figure of a gradient of selection. They import it late, since it is slow to load."""

from collections.abc import Mapping, Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from metapop.errors import MetapopError, Mistake, scenario_error
from metapop.plots.base.style import house_style
from metapop.results.recording import Recording
from metapop.scenario import Scenario, load_scenario
from metapop.scenario.loading import ScenarioLike


def plot_gradient(
    scenario: ScenarioLike | Recording, at: Mapping[str, float] | None = None, ax: Axes | None = None
) -> Axes:
    """Plot a finite subpopulation's gradient of selection over its stationary distribution.

    It takes two or three strategies, or two roles of two. `at` holds axes, `t` or parameters.
    """
    from metapop.plots.gradient_figure import gradient_panel
    from metapop.solvers.gradient.chain import ASKED, can_be_drawn, field_of

    spec = scenario.scenario if isinstance(scenario, Recording) else load_scenario(scenario)
    if not can_be_drawn(spec):
        fault = "its gradient of selection can be drawn for two or three strategies, or two roles of two"
        raise scenario_error(spec.source, [Mistake("game", f"{fault}; metapop.gradient has the table")])
    field = field_of(spec, at, ASKED)
    with house_style():
        return gradient_panel(field, ax)


def gradient_of_a_run(scenario: Scenario, places: Sequence[Mapping[str, float]]) -> tuple[Figure | None, str]:
    """Return the figure, or a sentence to append on why it is missing. The run need not have met a fault."""
    if not scenario.population:
        return None, ""
    from metapop.plots.gradient_figure import gradient_figure
    from metapop.solvers.gradient.chain import ASKED, OF_A_RUN, fields_to_draw, has_too_many_states

    try:
        fields = fields_to_draw(scenario, places, OF_A_RUN)
    except MetapopError:
        why = "it is undefined at some counts, which metapop.gradient names"
        if has_too_many_states(scenario, OF_A_RUN):
            why = "too many states" + ", but plot_gradient draws it" * (
                not has_too_many_states(scenario, ASKED)
            )
        return None, f" No figure of the gradient of selection: {why}."
    return gradient_figure(fields) if fields else None, ""
