"""The same model under SolaraViz with two stock matplotlib panels, as Mesa's tutorial builds them."""

import solara
from matplotlib.figure import Figure
from mesa.visualization import SolaraViz, make_plot_component
from mesa.visualization.utils import update_counter

import metapop
from metapop.app import server


class Model(metapop.MetapopModel):
    def __init__(self, **kwargs):
        super().__init__("drift_mutation", seed=1)


@solara.component
def Density(model):
    update_counter.get()
    figure = Figure()
    axes = figure.subplots()
    figure.colorbar(axes.imshow(model.density, origin="lower", extent=(-5, 5, 0, 1), aspect="auto"))
    axes.set(xlabel="y", ylabel="hawk")
    solara.FigureMatplotlib(figure, format="png", bbox_inches="tight")


@solara.component
def Page():
    components = [(Density, 0), make_plot_component(["hawk_mean", "dove_mean"])]
    SolaraViz(solara.use_memo(Model, []), components=components, play_interval=1)


if __name__ == "__main__":
    server.serve(server.listen(0), lambda address: print(address, flush=True), page="stock_page")
