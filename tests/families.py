"""Families of models whose answers are known, drawn at random scales.

Each is written for a position u and a time s from 0 to 1, both without units. `draw` then gives them units,
and an origin far from 0. A family returns its scenario's keys, and a function from s to the true mean and
standard deviation of some quantities. "u" among them stands for the first axis.
"""

from typing import NamedTuple

import numpy as np
from scipy import integrate, linalg, special, stats

SHARES_OF_TIME = (1 / 256, 1 / 16, 1 / 4, 1)
FAMILIES = {}


def family(function):
    FAMILIES[function.__name__] = function
    return function


def between(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def chance(p):
    return p, np.sqrt(max(p * (1 - p), 0))


def moments(values, weights):
    mean = weights @ values
    return mean, np.sqrt(weights @ (values - mean) ** 2)


def ode(rates, start, s, **options):
    return integrate.solve_ivp(rates, (0, s), start, "LSODA", rtol=1e-10, atol=1e-13, **options).y[:, -1]


def on_a_line(drift, sigma, low, high, cells=600, is_ring=False):
    """The law of a diffusion from an even start, by finite volumes: cell centres, and their masses at s."""
    gap = (high - low) / cells
    u = low + gap * (np.arange(cells) + 0.5)
    half_variance, generator = sigma(u) ** 2 / 2, np.zeros((cells, cells))
    for k in range(cells - (not is_ring)):
        after = (k + 1) % cells
        tilt = gap / 2 * (drift(u[k]) / half_variance[k] + drift(u[after]) / half_variance[after])
        # Scharfetter and Gummel's flux.
        for source, target, sign in ((k, after, -1), (after, k, 1)):
            rate = half_variance[source] / gap**2 / special.exprel(sign * tilt)
            generator[target, source] += rate
            generator[source, source] -= rate
    masses, step = [np.full(cells, 1 / cells)], linalg.expm(generator / 256)
    for _ in range(256):
        masses.append(step @ masses[-1])
    return u, lambda s: masses[round(256 * s)]


def evenly(low, high):
    return {"distribution": "uniform", "low": low, "high": high}


@family
def return_to_the_mean(rng):
    k, start = between(rng, 1e-3, 1e3), between(rng, 1e-3, 1e3)
    model = {"parameters": {"k": k}, "drift": "-k*u", "sigma": "sqrt(2*k)", "start": start}
    return model, lambda s: {"u": (start * np.exp(-k * s), np.sqrt(-np.expm1(-2 * k * s)))}


@family
def geometric_noise(rng):
    k, growth = between(rng, 1e-5, 10), rng.uniform(-3, 3)
    model = {"parameters": {"k": k, "g": growth}, "drift": "g*u", "sigma": "sqrt(k)*u", "start": 1}
    model["observables"] = {"log_size": "log(abs(u))", "shrunk": "u < 1"}

    def truth(s):
        mean, sd = (growth - k / 2) * s, np.sqrt(k * s)
        return {"log_size": (mean, sd), "shrunk": chance(stats.norm.cdf(-mean / sd))}

    return model, truth


@family
def square_root_noise(rng):
    k, feller, start = between(rng, 1e-3, 30), between(rng, 0.1, 10), between(rng, 0.1, 10)
    model = {"parameters": {"k": k, "f": feller}, "drift": "k*(1 - u)", "sigma": "sqrt(2*k/f*u)"}

    def truth(s):
        left = np.exp(-k * s)
        variance = (2 * start * left * (1 - left) + (1 - left) ** 2) / feller
        return {"u": (1 + (start - 1) * left, np.sqrt(variance))}

    return model | {"start": start}, truth


@family
def noise_that_vanishes_at_walls(rng):
    k, start = between(rng, 1e-3, 30), rng.uniform(0.05, 0.95)
    up, down = (between(rng, 0.01, 3) for _ in range(2)) if rng.random() < 0.7 else (0, 0)
    model = {"parameters": {"k": k, "up": up, "down": down}, "start": start, "walls": ("reflect", 0, 1)}
    model |= {"drift": "k*(up*(1 - u) - down*u)", "sigma": "sqrt(k*max(0, u*(1 - u)))"}
    rates = k * np.array([[0, 0, 0], [up, -up - down, 0], [0, 2 * up + 1, -2 * (up + down) - 1]])

    def truth(s):
        _, mean, square = linalg.expm(rates * s) @ [1, start, start**2]
        return {"u": (mean, np.sqrt(square - mean**2))}

    return model, truth


def first_passage(s, k, speed):
    """The chance that a path from 0 has reached 1."""
    sd = np.sqrt(k * s)
    mirrored = np.exp(2 * speed / k + stats.norm.logcdf((-1 - speed * s) / sd))
    return stats.norm.cdf((speed * s - 1) / sd) + mirrored


@family
def absorbing_wall(rng):
    k, speed = between(rng, 1e-2, 1e3), rng.uniform(-1, 3)
    model = {"parameters": {"k": k, "v": speed}, "drift": "v", "sigma": "sqrt(k)", "start": 0}
    model |= {"walls": ("absorb", -1e3, 1), "observables": {"arrived": "y >= high"}}
    return model, lambda s: {"arrived": chance(first_passage(s, k, speed))}


@family
def absorbing_wall_with_a_second_axis(rng):
    k, speed = between(rng, 0.1, 100), rng.uniform(0, 3)
    model = {"parameters": {"k": k, "v": speed}, "start": 0, "walls": ("absorb", -1e3, 1)}
    model |= {"drift": ["v", 0], "sigma": [["sqrt(k)", 0], [0, 1]]}

    def truth(s):
        alive = integrate.quad(lambda r: 1 - first_passage(r, k, speed), 0, s, limit=200)[0]
        return {"z": (0, np.sqrt(alive))}

    return model, truth


@family
def drift_against_a_wall(rng):
    k, steepness = between(rng, 1e-4, 100), between(rng, 0.01, 30)
    model = {"parameters": {"k": k, "v": -steepness * k / 2}, "drift": "v", "sigma": "sqrt(k)"}
    u, law = on_a_line(lambda u: -steepness * k / 2, lambda u: np.sqrt(k) + 0 * u, 0, 1)
    return model | {"start": evenly(0, 1), "walls": ("reflect", 0, 1)}, lambda s: {"u": moments(u, law(s))}


@family
def slower_in_one_habitat(rng):
    k, slowness, edge = between(rng, 1e-4, 1), between(rng, 0.2, 0.9), rng.integers(60, 540) / 600
    model = {"parameters": {"k": k, "slow": slowness, "edge": edge}, "walls": ("reflect", 0, 1)}
    model |= {"sigma": "sqrt(k)*where(u < edge, slow, 1)", "observables": {"inside": "u < edge"}}
    u, law = on_a_line(lambda u: 0, lambda u: np.sqrt(k) * np.where(u < edge, slowness, 1), 0, 1)
    return model | {"start": evenly(0, 1)}, lambda s: {
        "u": moments(u, mass := law(s)),
        "inside": chance(mass[u < edge].sum()),
    }


@family
def hills_on_a_ring(rng):
    k, depth, pull = between(rng, 1e-4, 3), rng.uniform(0, 0.7), between(rng, 0.1, 10)
    model = {"parameters": {"k": k, "depth": depth, "pull": pull}, "walls": ("periodic", 0, 1)}
    model |= {"drift": "k*pull*sin(2*pi*u)", "sigma": "sqrt(k)*(1 + depth*sin(2*pi*u))"}
    model |= {"start": evenly(0, 1), "observables": {"height": "cos(2*pi*u)", "side": "sin(2*pi*u)"}}
    wave = lambda u: np.sin(2 * np.pi * u)  # noqa: E731
    u, law = on_a_line(
        lambda u: k * pull * wave(u), lambda u: k**0.5 * (1 + depth * wave(u)), 0, 1, 400, True
    )
    # The mean of u has no direction at first, so its two parts stand in.
    parts = {"height": np.cos(2 * np.pi * u), "side": wave(u)}
    return model, lambda s: {name: moments(values, law(s)) for name, values in parts.items()}


@family
def drift_that_switches(rng):
    k, steepness = between(rng, 1e-4, 3), between(rng, 0.1, 20)
    model = {"parameters": {"k": k, "v": steepness * k / 2}, "drift": "-v*sign(u)", "sigma": "sqrt(k)"}
    u, law = on_a_line(lambda u: -steepness * k / 2 * np.sign(u), lambda u: np.sqrt(k) + 0 * u, -1, 1)
    return model | {"start": evenly(-1, 1), "walls": ("reflect", -1, 1)}, lambda s: {"u": moments(u, law(s))}


@family
def noises_that_do_not_commute(rng):
    k, turn = between(rng, 1e-5, 1), between(rng, 1e-2, 30)
    model = {"parameters": {"k": k, "w": turn}, "start": 1, "drift": ["-w*z", "w*u"]}
    model["sigma"] = [["sqrt(k)*z", 0], [0, "sqrt(k)*u"]]
    # For u², uz and z².
    rates = np.array([[0, -2 * turn, k], [turn, 0, -turn], [k, 2 * turn, 0]])

    def truth(s):
        squares, means = (
            (linalg.expm(rates * s) @ [1, 0, 0])[::2],
            np.array([np.cos(turn * s), np.sin(turn * s)]),
        )
        return dict(zip("uz", zip(means, np.sqrt(squares - means**2), strict=True), strict=True))

    return model, truth


@family
def selection_by_a_wandering_position(rng):
    k = between(rng, 1e-5, 10)
    model = {"parameters": {"k": k}, "sigma": 1, "start": 0, "gap": "k*u"}
    model["observables"] = {"log_odds": "log(a/b)"}
    return model, lambda s: {"log_odds": (0, k * np.sqrt(s**3 / 3))}


@family
def pulse_of_selection(rng):
    width, peak, area = between(rng, 1e-7, 0.1), rng.uniform(0.1, 0.9), rng.uniform(0.2, 5)
    model = {"parameters": {"w": width, "peak": peak, "area": area}}
    model["gap"] = "area/(w*sqrt(pi))*exp(-((s - peak)/w)^2)"

    def truth(s):
        return {
            "a": (special.expit(area / 2 * (special.erf((s - peak) / width) + special.erf(peak / width))), 0)
        }

    return model, truth


@family
def narrow_habitat(rng):
    width, place, area = between(rng, 1e-6, 0.1), rng.uniform(0.5, 1.2), rng.uniform(0.2, 5)
    model = {"parameters": {"w": width, "place": place, "area": area}, "drift": 1, "start": evenly(0, 0.4)}
    model["gap"] = "area/w*(place < u < place + w)"
    starts = 0.4 * (np.arange(400_000) + 0.5) / 400_000

    def truth(s):
        a = special.expit(area * np.clip((starts + s - place) / width, 0, 1))
        return {"a": (a.mean(), a.std())}

    return model, truth


@family
def hawks_and_doves(rng):
    k, rest = between(rng, 1e-3, 1e3), rng.uniform(0.1, 0.9)
    model = {"parameters": {"k": k, "rest": rest}, "gap": "k*(rest - a)"}
    model["x"] = {"distribution": "dirichlet", "alpha": [2, 2]}
    nodes, weights = special.roots_jacobi(200, 1, 1)

    def truth(s):
        odds = ode(
            lambda _, z: k * (rest - special.expit(z)), special.logit((nodes + 1) / 2), s, lband=0, uband=0
        )
        return {"a": moments(special.expit(odds), weights / weights.sum())}

    return model, truth


@family
def season_of_mutation(rng):
    width, peak, jumps = between(rng, 1e-6, 1), rng.uniform(0.1, 0.9), between(rng, 0.03, 30)
    fraction = between(rng, 0.01, 0.9) / max(1, jumps / 3)
    model = {"parameters": {"w": width, "peak": peak, "n": jumps}, "fraction": fraction}
    model["mutation"] = "n/(w*sqrt(pi))*exp(-((s - peak)/w)^2)"

    def truth(s):
        n = jumps / 2 * (special.erf((s - peak) / width) + special.erf(peak / width))
        mean = 0.5 * np.exp(-n * fraction)
        return {"a": (mean, mean * np.sqrt(np.expm1(n * fraction**2))), "mutations": (n, np.sqrt(n))}

    return model, truth


@family
def sliding_along_a_switch(rng):
    down, arrival, k = between(rng, 1e-2, 10), rng.uniform(0.02, 0.6), between(rng, 0.1, 5)
    up, mutates = down * between(rng, 0.1, 10), rng.random() < 0.25
    model = {"parameters": {"up": up, "down": down, "k": k}, "start": down * arrival}
    model["drift"] = "where(u < 0, up, -down)"
    model |= {"mutation": "k*(u < 0)", "fraction": 0.2} if mutates else {"gap": "k*(u < 0)"}

    def truth(s):
        # Filippov's share of the time is the one with which the two drifts cancel.
        below = k * max(s - arrival, 0) * down / (up + down)
        return {"mutations": (below, np.sqrt(below))} if mutates else {"a": (special.expit(below), 0)}

    return model, truth


@family
def mixing_against_selection(rng):
    k = between(rng, 1e-3, 300)
    m = k * between(rng, 0.03, 100)
    model = {"parameters": {"k": k}, "gap": "where(u < 0, k, -k/2)", "mixing": m, "sites": (-0.5, 0.5)}

    def truth(s):
        a = ode(lambda _, a: np.array([k, -k / 2]) * a * (1 - a) + m * (a.mean() - a), [0.5, 0.5], s)
        return {"a": (a.mean(), a.std())}

    return model, truth


class Draw(NamedTuple):
    name: str
    scenario: dict
    # By recorded time after 0, and then by quantity: the mean and the standard deviation.
    truth: list[dict[str, tuple[float, float]]]


def draw(seed, folder):
    """Seeds take the families in turn. A table of starts, if there is one, is written to `folder`."""
    rng, name = np.random.default_rng(seed), list(FAMILIES)[seed % len(FAMILIES)]
    duration, unit = between(rng, 1e-3, 1e3), between(rng, 1e-3, 1e3)
    origin = unit * between(rng, 1e-2, 1e4) * float(rng.choice([-1, 1]))
    model, truth = FAMILIES[name](rng)

    def placed(u):
        return origin + unit * u

    is_plane = isinstance(model.get("drift"), list)
    drift = model["drift"] if is_plane else [model.get("drift", 0)]
    sigma = model["sigma"] if is_plane else [[model.get("sigma", 0)]]
    units, start = ["unit", "1"], model.get("start", 0)
    boundary, low, high = model.get("walls", ("open", -5, 5))
    window = [placed(low), placed(high)] if boundary != "open" or "sites" in model or seed % 3 else [-5, 5]
    scales = {"duration": duration, "unit": unit, "origin": origin, "high": placed(high)}
    # The same fitness for both changes nothing but the rate of mutation.
    baseline = 1.0 if "mutation" in model else between(rng, 1e-3, 1e3)
    scenario = {
        "parameters": {
            **{key: float(value) for key, value in (model["parameters"] | scales).items()},
            **{"baseline": baseline, "u": "(y - origin)/unit", "s": "t/duration"},
        },
        "game": {
            "strategies": ["a", "b"],
            "fitness": [f"(baseline + ({model.get('gap', 0)}))/duration", "baseline/duration"],
        },
        "space": {
            "axes": ["y", "z"][: len(drift)],
            "range": [window, [-5, 5]][: len(drift)],
            "boundary": [boundary, "open"][: len(drift)],
        },
        "motion": {
            "drift": [v and f"{size}/duration*({v})" for size, v in zip(units, drift, strict=False)],
            "diffusion": [
                [entry and f"{size}/sqrt(duration)*({entry})" for entry in row]
                for size, row in zip(units, sigma, strict=False)
            ],
        },
        "initial": {
            "x": model.get("x", [0.5, 0.5]),
            "y": evenly(placed(start["low"]), placed(start["high"]))
            if isinstance(start, dict)
            else [placed(start), 0][: len(drift)],
        },
        "observables": model.get("observables", {}),
        "run": {"duration": duration, "seed": seed},
        "record": {"times": [duration * share for share in SHARES_OF_TIME], "tracked": 8192},
    }
    if "mutation" in model:
        scenario["mutation"] = {"rate": [[0, model["mutation"]], [0, 0]], "fraction": model["fraction"]}
    if "sites" in model:
        table = folder / f"sites_{seed}.csv"
        table.write_text("a,b,y\n" + "".join(f"0.5,0.5,{placed(u)!r}\n" for u in model["sites"]))
        scenario["initial"], scenario["run"]["agents"] = {"file": str(table)}, 2000
        scenario["mixing"] = {"rate": model["mixing"] / duration, "cell": 20 * unit}

    def with_units(known):
        if "u" in known:
            mean, sd = known.pop("u")
            known["y"] = placed(mean), unit * sd
        return known

    return Draw(name, scenario, [with_units(truth(share)) for share in SHARES_OF_TIME])
