"""The ways to the figure of a gradient of selection. They import it late, since it is slow to load."""

from collections.abc import Iterator, Mapping, Sequence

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
    from metapop.solvers.gradient.chain import ASKED, field_of, free_rows

    spec = scenario.scenario if isinstance(scenario, Recording) else load_scenario(scenario)
    if len(free_rows(spec)) > 2:
        fault = "its gradient of selection can be drawn for two or three strategies, or two roles of two"
        raise scenario_error(spec.source, [Mistake("game", f"{fault}; metapop.gradient has the table")])
    field = field_of(spec, at, ASKED)
    with house_style():
        return gradient_panel(field, ax)


def gradient_of_a_run(
    scenario: Scenario, places: Sequence[Mapping[str, float]]
) -> Iterator[tuple[str, Figure]]:
    """Yield nothing if the states are too many, or a formula fails in one. The run need not have met it."""
    if not scenario.population:
        return
    from metapop.plots.gradient_figure import gradient_figure
    from metapop.solvers.gradient.chain import OF_A_RUN, fields_to_draw

    try:
        fields = fields_to_draw(scenario, places, OF_A_RUN)
    except MetapopError:
        return
    if fields:
        yield "gradient", gradient_figure(fields)
