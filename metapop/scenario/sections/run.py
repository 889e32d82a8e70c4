"""[run]: the length and size of a run."""

from dataclasses import dataclass
from typing import Literal

from metapop.errors import Mistake
from metapop.scenario.base.entries import Reader
from metapop.scenario.base.keys import Keys, One, declare
from metapop.scenario.starts.laws import InitialLaw

DEFAULT_AGENTS = 100_000
MAX_AGENTS = 10**12
MAX_REPLICATES = 10**6
MAX_SEED = 2**63 - 1
MAX_STEPS = 10**8


class RunSection(Keys):
    duration: One = declare(
        "The final time", if_missing="duration = 30, or another length of time, under [run]"
    )
    agents: One = declare(f"The number of subpopulations; {DEFAULT_AGENTS:,} by default", None)
    replicates: One = declare(
        "Independent metapopulations to pool. With mixing, turnover or sharing they give the standard errors",
        1,
    )
    seed: One = declare("Drawn and recorded by default", None)
    steps: One = declare("Chosen to suit the scenario by default", None)
    alpha: One = declare("The percentage of chosen steps that may hold two or more candidate jumps", 0.1)
    tolerance: One = declare(
        "Stop short of agents, or of several replicates, once the standard errors at the end are below this",
        None,
    )
    scheme: Literal["heun", "euler"] = declare("Of weak order 2, or the paper's", "heun")
    sampling: Literal["random", "sobol"] = declare(
        "Independent paths, or scrambled Sobol points, which give the same error with fewer", "random"
    )


@dataclass(frozen=True)
class Run:
    agents: int
    duration: float
    seed: int | None
    steps: int | None
    alpha: float
    scheme: str
    tolerance: float | None = None
    replicates: int = 1
    sampling: str = "random"
    # No fewer steps are chosen. No file gives this.
    least_steps: int = 0

    @property
    def pooled_agents(self) -> int:
        """Return the number of subpopulations in all replicates."""
        return self.agents * self.replicates


def build_run(section: RunSection, reader: Reader, initial: InitialLaw | None, are_alike: bool) -> Run:
    def whole(name: str, least: int, most: int) -> int | None:
        entry = getattr(section, name)
        return None if entry is None else reader.attempt(reader.whole, f"run.{name}", entry, least, most)

    default_agents = initial.table.rows if initial and initial.table else 1 if are_alike else DEFAULT_AGENTS
    agents, network = whole("agents", 1, MAX_AGENTS), reader.network
    if network and agents not in (None, network.size):
        fault = f"is {agents:,}, but [network] has {network.size:,} patches, with one subpopulation each"
        raise Mistake("run.agents", f"{fault}; leave it out, and set run.replicates for more samples")
    run = Run(
        agents=network.size if network else agents or default_agents,
        seed=whole("seed", 0, MAX_SEED),
        steps=whole("steps", 1, MAX_STEPS),
        duration=reader.positive("run.duration", section.duration),
        alpha=reader.positive("run.alpha", section.alpha),
        scheme=section.scheme,
        sampling=section.sampling,
        tolerance=None if section.tolerance is None else reader.positive("run.tolerance", section.tolerance),
        replicates=whole("replicates", 1, MAX_REPLICATES) or 1,
    )
    if run.pooled_agents > MAX_AGENTS:
        message = f"gives {run.pooled_agents:.2g} subpopulations in all, and the most is {MAX_AGENTS:.0e}"
        raise Mistake("run.replicates", f"{message}; lower it, or run.agents")
    if run.alpha >= 100:
        raise Mistake("run.alpha", f"is {run.alpha:g}; give a percentage below 100")
    return run
