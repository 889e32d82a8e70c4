"""The page's kinds of plot."""

from metapop.app.drawings.curves import Curves, Fitness
from metapop.app.drawings.drawing import Drawing
from metapop.app.drawings.heights import Bars, Histogram
from metapop.app.drawings.maps import Joint, Map, Simplex
from metapop.app.drawings.patches import Differentiation, PatchCurves, Patches, SpaceTime
from metapop.app.drawings.plane import PhasePlane
from metapop.app.drawings.portrait import Cube, Portrait, Tetrahedron

# By the name of their subject.
DRAWINGS: dict[str, type[Drawing]] = {
    "portrait": Portrait,
    "tetrahedron": Tetrahedron,
    "cube": Cube,
    "plane": PhasePlane,
    "density": Map,
    "occupancy": Map,
    "mean-frequency": Map,
    "simplex": Simplex,
    "role-simplex": Map,
    "joint": Joint,
    "frequencies": Curves,
    "fixed": Curves,
    "observables": Curves,
    "variables": Curves,
    "fitness": Fitness,
    "bars": Bars,
    "histogram": Histogram,
    "patches": Patches,
    "space-time": SpaceTime,
    "patch-means": PatchCurves,
    "f-st": Differentiation,
}
