"""Mesa's own page around the model, as its tutorial builds one."""

import solara
from mesa.visualization import Slider, SolaraViz, SpaceRenderer, make_plot_component
from mesa.visualization.components import AgentPortrayalStyle, PropertyLayerStyle
from mesa.visualization.utils import update_counter

import metapop
from metapop.app import server

SETTINGS = {"scenario": "drift_mutation", "agents": 300, "seed": 1, "record.frames": 6, "record.y_bins": 20}
SETTINGS["model_reporters"] = {"steps": "steps"}


@solara.component
def Status(model):
    update_counter.get()
    shown = f"t = {model.t:g} of {len(model.agents)} at G = {model.spec.parameters['G'].node.value:g}"
    solara.Text(f"{shown}, with {list(model.datacollector.model_vars)[-1]}", classes=["status"])


@solara.component
def Page():
    def parts():
        model = metapop.MetapopModel(**SETTINGS)
        return model, SpaceRenderer(model, backend="matplotlib").render(
            lambda agent: AgentPortrayalStyle(size=5, color="black"),
            lambda layer: PropertyLayerStyle(colormap="plasma") if layer.name == "mean_hawk" else None,
        )

    SolaraViz(
        *solara.use_memo(parts, []),
        components=[Status, make_plot_component("hawk_mean")],
        model_params={"G": Slider("G", 1.0, 1.0, 3.0, 1.0), **SETTINGS},
        play_interval=1,
    )


if __name__ == "__main__":
    server.serve(server.listen(0), lambda address: print(address, flush=True), page="mesa_page")
