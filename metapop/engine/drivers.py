"""The drivers: the compiled code that all scenarios share.

Each is compiled by itself, and called by address. So a run waits only for those that it needs, and two
processes can share that work.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

from numba import typeof

from metapop.dynamics.program import Program
from metapop.engine.finite.sweeps import take_events
from metapop.engine.job import Drivers, Job, Scratch, Task
from metapop.engine.short_steps import choose_parts, keep_unfinished
from metapop.engine.sobol.draws import sobol_clocks, tie_noise
from metapop.engine.stepping import advance, move_and_sweep, step_without_jumps
from metapop.engine.sums.per_block import tally
from metapop.engine.thinning import take_candidates
from metapop.scenario import Scenario
from metapop.vector.compiler import address_of, compile_cached, driver, signature_of
from metapop.vector.frozen import Frozen

_kinds: dict[type, Any] = {}
_compiled: dict[Callable[..., Any], Any] = {}


def compiled_drivers(program: Program, in_parts: bool, job: Job, scratch: Scratch) -> tuple[Drivers, Any]:
    """Their addresses, and `advance` to call from Python. `scratch` gives only its type."""
    for waits in (False, True):
        compile_drivers(program, in_parts, job, scratch, waits)
    wanted = _wanted(program, in_parts, job)
    addresses = Drivers(**{role: address_of(_compiled[function]) for role, function in wanted.items()})
    # Calls skip numba's dispatch, since the types never vary.
    return addresses, _compiled[advance].get_overload(_compiled[advance].signatures[0])


def compile_drivers(program: Program, in_parts: bool, job: Job, scratch: Scratch, waits: bool) -> None:
    """Unless it `waits`, it leaves out those that another process is compiling."""
    if not _kinds:
        examples = {Job: Frozen(job), Scratch: Frozen(scratch), Task: Task(0, 0, 0, 0, 0, 0, 0, True)}
        _kinds.update({kind: typeof(example) for kind, example in examples.items()})
    _compile(_wanted(program, in_parts, job), waits)


def compile_sobol_drivers(scenario: Scenario) -> None:
    """After a trial, which has compiled the others and draws at random."""
    if _kinds and scenario.uses_sobol:
        _compile(_of_sobol(scenario.mutation.happens, scenario.motion.is_random), waits=True)


def _compile(wanted: dict[str, Callable[..., Any]], waits: bool) -> None:
    for function in wanted.values():
        if function not in _compiled:
            signature = signature_of(function, _kinds)
            if compiled := compile_cached(driver, signature, function, function.__name__, waits):
                # The first one stays, since jobs hold its address.
                _compiled.setdefault(function, compiled)


def compiled_for(function: Callable[..., Any], *examples: Any) -> Any:
    """A driver to call from Python, with arguments of these types. Some may be None."""
    return _for_types(function, tuple(map(typeof, examples)))


@cache
def _for_types(function: Callable[..., Any], signature: tuple[Any, ...]) -> Any:
    name = function.__name__ + "_" + "".join(str(int(kind != typeof(None))) for kind in signature)
    return compile_cached(driver, signature, function, name).get_overload(signature)


def _wanted(program: Program, in_parts: bool, job: Job) -> dict[str, Callable[..., Any]]:
    """By their fields in `Drivers`."""
    wanted: dict[str, Callable[..., Any]] = {}
    if program.population:
        wanted |= {"begin_sweep": move_and_sweep, "take_round": take_events}
    else:
        wanted |= {"begin_sweep": step_without_jumps}
        wanted |= {"take_round": take_candidates} if program.thins else {}
    if in_parts:
        wanted |= {"choose_parts": choose_parts, "keep_unfinished": keep_unfinished}
    wanted |= _of_sobol(job.sobol.candidates > 0, len(job.sobol.knots) > 0)
    # The quickest come last, which evens the shares of two processes.
    return wanted | {"advance": advance, "tally": tally}


def _of_sobol(has_jumps: bool, has_noise: bool) -> dict[str, Callable[..., Any]]:
    wanted: dict[str, Callable[..., Any]] = {"sobol_clocks": sobol_clocks} if has_jumps else {}
    return wanted | ({"tie_noise": tie_noise} if has_noise else {})
