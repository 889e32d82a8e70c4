"""Where the supported versions of Mesa differ."""

import inspect

import mesa

_BEFORE_3_4 = tuple(map(int, mesa.__version__.split(".")[:2])) < (3, 4)


def release_model(model: mesa.Model) -> None:
    """Mesa 3.3 counts agents in a global dict, which would keep each model alive for ever."""
    getattr(mesa.Agent, "_ids", {}).pop(model, None)


def caller_drops_last_step() -> bool:
    """Whether Mesa 3.3's batch_run is making this model. It reports the step before the last as the last."""
    frame = inspect.currentframe() if _BEFORE_3_4 else None
    while frame and frame.f_globals.get("__name__") != "mesa.batchrunner":
        frame = frame.f_back
    return frame is not None
