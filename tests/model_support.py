"""Models as Mesa's users write them. They are here so that another process can import them."""

from contextlib import contextmanager

import mesa
from drought import Drought
from mesa.discrete_space import CellAgent

from metapop import MetapopModel
from metapop.scenario.base.process import registered

SMALL = {"run.agents": 60, "record.frames": 4, "record.tracked": 3}
MESA = tuple(map(int, mesa.__version__.split(".")[:3]))
# What `steps` gains at the end, for the batch_run of older versions.
AT_THE_END = int(MESA < (3, 5))


def small(**keywords):
    return MetapopModel("drift_mutation", overrides=SMALL | {"run.agents": 500}, **keywords)


class Culling(MetapopModel):
    """Halves the hawks before or after each step."""

    def __init__(self, when="after", rng=None):
        super().__init__("drift_mutation", overrides=SMALL, rng=rng, model_reporters={"culls": "culls"})
        self.when, self.culls = when, 0

    def cull(self):
        self.culls += 1
        for agent in self.agents:
            agent.x = [agent.hawk / 2, 1 - agent.hawk / 2]

    def step(self):
        if self.when == "before":
            self.cull()
        super().step()
        if self.when == "after":
            self.cull()


class OwnCollector(MetapopModel):
    def __init__(self, collects="", rng=None):
        super().__init__("drift_mutation", overrides=SMALL, rng=rng)
        self.collects = collects
        self.datacollector = mesa.DataCollector({"t": "t"}, {"agent_t": lambda agent: agent.model.t})
        self.collect_if("start")

    def collect_if(self, moment):
        if moment in self.collects:
            self.datacollector.collect(self)

    def step(self):
        self.collect_if("before")
        super().step()
        self.collect_if("after")


class Fox(CellAgent):
    """Walks at random, and makes doves of the first subpopulation that it meets."""

    def __init__(self, model):
        super().__init__(model)
        self.meals, self.cell = 0, model.grid.all_cells.select_random_cell()

    def step(self):
        self.cell = self.cell.neighborhood.select_random_cell()
        for prey in [agent for agent in self.cell.neighborhood.agents if not isinstance(agent, Fox)][:1]:
            prey.x, self.meals = [0, 1], self.meals + 1


class Hunted(MetapopModel):
    def __init__(self):
        settings = {"run.agents": 300, "record.frames": 8, "record.tracked": 5, "record.y_bins": 6}
        super().__init__(
            "two_hills",
            overrides=settings,
            agent_reporters={"jumps": "mutations"},
            agenttype_reporters={Fox: {"meals": "meals"}},
        )
        self.grid.create_property_layer("visits")
        Fox.create_agents(self, 2)

    def step(self):
        super().step()
        Fox(self)
        self.agents_by_type[Fox].shuffle_do("step")
        for fox in self.agents_by_type[Fox]:
            fox.cell.visits += 1


@contextmanager
def drought_plugged_in():
    registered().append(Drought())
    try:
        yield
    finally:
        registered().pop()
