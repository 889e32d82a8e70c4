"""Models with known answers, drawn at random scales of time, space, rate and offset."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from families import between, chance
from scipy.integrate import quad
from scipy.special import expit, logit, ndtr
from support import document

MESHES = ("fokker-planck", "feynman-kac")
ALL = (*MESHES, "replicator-mutator")


@dataclass
class Model:
    document: dict
    # By quantity: its mean and its spread at the end.
    truth: dict
    equations: tuple = MESHES


class Draw:
    """A model is written in units of `time` and `length`, and about an `origin`."""

    def __init__(self, seed, folder):
        self.rng, self.folder = np.random.default_rng(seed), Path(folder)
        self.time, self.length = self.among(1e-3, 1e3), self.among(1e-3, 1e3)
        self.origin = float(self.rng.choice([0, 1, -1]) * self.length * self.among(1e-1, 1e5))
        self.speed, self.noise = self.length / self.time, self.length / self.time**0.5
        # The position and the time, in those units.
        self.y, self.t = f"((y - {self.origin})/{self.length})", f"(t/{self.time})"

    def among(self, low, high):
        return between(self.rng, low, high)

    def within(self, low, high):
        return float(self.rng.uniform(low, high))

    def place(self, y):
        return self.origin + self.length * y

    def model(self, truth, start=0, walls=None, duration=1, equations=MESHES, **changes):
        low, high, boundary = walls or (-5, 5, "open")
        settings = {
            "space": {"range": [self.place(low), self.place(high)], "boundary": boundary},
            "initial__y": self.place(start),
            "run__duration": self.time * duration,
            "record__frames": int(self.rng.choice([1, 8, 256])),
        }
        if "y" in truth:
            truth["y"] = self.place(truth["y"][0]), self.length * truth["y"][1]
        return Model(document(**(settings | changes)), truth, equations)


def moments(function, density, low, high, points=None):
    total, first, second = (
        quad(lambda y, k=k: function(y) ** k * density(y), low, high, points=points, limit=500, epsabs=0)[0]
        for k in range(3)
    )
    return first / total, np.sqrt(second / total - (first / total) ** 2)


def normal(z):
    return np.exp(-z * z / 2)


def ornstein_uhlenbeck(d):
    pull, start, cut = d.among(0.1, 1e4), d.within(-20, 20), d.within(-1.5, 1.5)
    mean, sd = start * np.exp(-pull), np.sqrt(-np.expm1(-2 * pull))
    motion = {"drift": f"{-pull * d.speed}*{d.y}", "diffusion": (2 * pull) ** 0.5 * d.noise}
    truth = {"y": (mean, sd), "below": chance(ndtr(cut))}
    return d.model(truth, start, motion=motion, observables={"below": f"{d.y} < {mean + cut * sd}"})


def geometric_noise(d):
    drift, noise = d.within(-2, 2), d.among(0.05, 2.5)
    mean = d.length * np.exp(drift)
    truth = {"size": (mean, mean * np.expm1(noise**2) ** 0.5), "growth": (drift - noise**2 / 2, noise)}
    d.origin = 0
    motion = {"drift": f"{drift / d.time}*y", "diffusion": f"{noise / d.time**0.5}*y"}
    return d.model(truth, 1, motion=motion, observables={"size": "y", "growth": f"log(y/{d.length})"})


def square_root_noise(d):
    """Cox, Ingersoll and Ross's process, which may touch 0."""
    pull, level, start = d.among(0.1, 10), d.among(0.05, 3) * d.rng.integers(2), d.among(0.05, 3)
    fade = np.exp(-pull)
    variance = (start * (fade - fade**2) + level * (1 - fade) ** 2 / 2) / pull
    motion = {"drift": f"{pull * d.speed}*({level} - {d.y})", "diffusion": f"{d.noise}*sqrt({d.y})"}
    return d.model({"y": (level + (start - level) * fade, variance**0.5)}, start, motion=motion)


def noise_that_vanishes_at_walls(d):
    start, duration = d.within(0.02, 0.9), d.among(0.05, 20)
    truth = {"y": (start, np.sqrt(-start * (1 - start) * np.expm1(-duration)))}
    noise = f"sqrt((y - {d.place(0)})*({d.place(1)} - y)/{d.time})"
    walls = 0, 1, str(d.rng.choice(["reflect", "absorb", "open"]))
    return d.model(truth, start, walls, duration, motion__diffusion=noise)


def absorbing_wall(d):
    wall, drift = d.among(0.02, 2), d.within(-1, 3)
    arrived = ndtr(drift - wall) + np.exp(2 * drift * wall) * ndtr(-drift - wall)
    motion, observables = (
        {"drift": drift * d.speed, "diffusion": d.noise},
        {"arrived": f"y >= {d.place(wall)}"},
    )
    return d.model(
        {"arrived": chance(arrived)}, 0, (-50, wall, "absorb"), motion=motion, observables=observables
    )


def slow_habitat(d):
    """Between walls, the density settles in proportion to 1/σ²."""
    middle, width, slow = d.within(0.2, 0.8), d.among(1e-4, 0.15), d.among(0.03, 3)
    inside, held = f"abs({d.y} - {middle}) < {width}", 2 * width / slow**2
    return d.model(
        {"inside": chance(held / (held + 1 - 2 * width))},
        0.1,
        (0, 1, "reflect"),
        30 * (1 + held),
        motion__diffusion=f"{d.noise}*where({inside}, {slow}, 1)",
        observables={"inside": inside},
    )


def steep_map(d):
    middle, width, rise = d.within(0.2, 0.8), d.among(1e-4, 0.1), d.among(3, 300)
    places, values = [0, middle, middle + width, 1], [1, 1, rise, rise]
    rows = "".join(f"{d.place(y)},{value}\n" for y, value in zip(places, values, strict=True))
    (path := d.folder / f"{middle}.csv").write_text(f"y,value\n{rows}")
    # With its slope as a drift, a diffusivity keeps an even density.
    is_fick = d.rng.integers(2)
    motion = {"drift": f"{is_fick * d.noise**2}*slope(D)", "diffusion": f"{d.noise}*sqrt(2*D)"}
    truth = {
        "y": moments(lambda y: y, lambda y: np.interp(y, places, values) ** (is_fick - 1.0), 0, 1, places)
    }
    return d.model(truth, 0.1, (0, 1, "reflect"), 10, motion=motion, fields={"D": {"file": str(path)}})


def jump_in_drift(d):
    """It pushes towards 0 from both sides, and the density settles to two exponentials."""
    left, right = d.among(0.3, 3), d.among(0.3, 3)
    truth = {"y": (1 / right - 1 / left, np.hypot(1 / right, 1 / left))}
    motion = {"drift": f"{d.speed}*where({d.y} < 0, {left}, {-right})", "diffusion": 2**0.5 * d.noise}
    return d.model(truth, d.within(-1, 1), duration=1000, motion=motion)


def pulse(d, variable, middle, width):
    """Its area is 1."""
    if d.rng.integers(2):
        return f"exp(-(({variable} - {middle})/{width})^2)/{width * np.pi**0.5}"
    return f"where(abs({variable} - {middle}) < {width}, {0.5 / width}, 0)"


def pulse_of_mutation(d):
    count, fraction = d.among(0.1, 10), d.among(0.02, 0.9)
    rate = f"{count / d.time}*{pulse(d, d.t, d.within(0.1, 0.9), d.among(1e-6, 0.01))}"
    mean, square = (0.5**k * np.exp(count * ((1 - fraction) ** k - 1)) for k in (1, 2))
    mutation = {"rate": [[0, rate], [0, 0]], "fraction": fraction}
    truth = {"a": (mean, np.sqrt(square - mean**2)), "mutations": (count, count**0.5)}
    return d.model(truth, game__fitness=[1, 1], mutation=mutation)


def pulse_of_steady_mutation(d):
    flow = d.among(0.1, 10)
    rate = f"{2 * flow / d.time}*{pulse(d, d.t, d.within(0.1, 0.9), d.among(1e-6, 0.01))}"
    changes = {"game__fitness": [1, 1], "mutation": {"rate": [[0, rate], [0, 0]], "fraction": 0.5}}
    return d.model({"b": (-np.expm1(-flow), 0)}, equations=ALL[2:], initial__x=[1, 0], **changes)


def pulse_of_motion(d):
    push, burst = d.within(-10, 10), d.among(0.1, 30)
    first, second = (pulse(d, d.t, d.within(0.1, 0.9), d.among(1e-6, 0.01)) for _ in range(2))
    motion = {"drift": f"{push * d.speed}*{first}", "diffusion": f"{d.noise}*sqrt(1 + {burst}*{second})"}
    return d.model({"y": (push, np.sqrt(1 + burst))}, motion=motion)


def narrow_habitat(d):
    gain = d.within(-3, 3)
    fitness = [f"{gain / d.time}*{pulse(d, d.y, d.within(0.1, 0.9), d.among(1e-5, 0.01))}", 0]
    return d.model({"a": (expit(gain), 0)}, equations=ALL, game__fitness=fitness, motion__drift=d.speed)


def narrow_habitat_with_noise(d):
    """The mean count of jumps is the time in the habitat, which a drift of 1 makes its width."""
    count, noise = d.among(0.1, 5), d.among(0.02, 0.08)
    rate = f"{count / d.time}*{pulse(d, d.y, d.within(0.1, 0.4), d.among(1e-4, 0.01))}"
    return d.model(
        {"mutations": (count, count**0.5), "y": (1, noise)},
        game__fitness=[1, 1],
        mutation={"rate": [[0, rate], [0, 0]], "fraction": 0.5},
        motion={"drift": d.speed, "diffusion": noise * d.noise},
    )


def selection_along_a_walk(d):
    """The log odds gain the integral of a Brownian motion, which is normal."""
    start, trend, slope = d.within(0.05, 0.6), d.within(-1, 2), d.among(0.02, 3)
    truth = {"a": moments(lambda z: expit(logit(start) + trend + slope * z / 3**0.5), normal, -9, 9)}
    fitness = [f"({trend} + {slope}*{d.y})/{d.time}", 0]
    return d.model(truth, game__fitness=fitness, motion__diffusion=d.noise, initial__x=[start, 1 - start])


def rare_and_back(d):
    depth, gain = d.among(5, 1e5), d.within(-2, 2)
    fitness = [f"({gain} - {depth}*cos(pi*{d.t}))/{d.time}", 0]
    return d.model({"a": (expit(gain), 0)}, equations=ALL[::2], game__fitness=fitness)


def fast_mutation(d):
    """Jumps both ways, to a law whose first two moments are closed."""
    there, back, fraction = d.among(1, 3), d.among(1, 3), d.among(0.01, 0.9)
    scale, mean = d.among(30, 1e6) / fraction / d.time, back / (there + back)
    variance = fraction * mean * (1 - mean) / (2 - fraction)
    mutation = {"rate": [[0, there * scale], [back * scale, 0]], "fraction": fraction}
    is_steady = d.rng.integers(3) == 0
    truth = {"a": (mean, 0 if is_steady else variance**0.5)}
    return d.model(truth, equations=ALL[2:] if is_steady else MESHES, game__fitness=[1, 1], mutation=mutation)


def spread_of_starts(d):
    """Each drifts until a wall holds it."""
    wall, sd = d.within(0.5, 2), d.among(0.05, 0.5)
    kind = str(d.rng.choice(["reflect", "absorb"]))
    arrival = (wall - 1) / sd
    truth = {"y": moments(lambda z: min(wall, 1 + sd * z), normal, -9, 9, [np.clip(arrival, -8, 8)])}
    if arrival < -2:
        return spread_of_starts(d)
    start = {"distribution": "normal", "mean": d.place(-3), "sd": d.length * sd}
    return d.model(truth, walls=(-20, wall, kind), equations=ALL, motion__drift=4 * d.speed, initial__y=start)


def wave_on_a_ring(d):
    drift, noise, start = d.within(-3, 3), d.among(0.02, 0.4), d.within(0, 1)
    mean, double = (
        np.cos(k * (start + drift)) * np.exp(-((k * noise) ** 2) / 2) for k in np.pi * np.array([2, 4])
    )
    motion = {"drift": drift * d.speed, "diffusion": noise * d.noise}
    truth = {"wave": (mean, np.sqrt((1 + double) / 2 - mean**2))}
    return d.model(truth, start, (0, 1, "periodic"), motion=motion, observables={"wave": f"cos(2*pi*{d.y})"})


def establishment(d):
    """Logistic growth with demographic noise. A few die out at once, or else settle near 1 for ages."""
    noise = d.among(0.03, 0.2)
    start = noise**2 * d.among(0.05, 2)
    escapes = [quad(lambda y: np.exp((y * y - 2 * y) / noise**2), 0, end)[0] for end in (start, 1)]
    mean, sd = moments(lambda y: y, lambda y: np.exp(-(((y - 1) / noise) ** 2)) / y, 0.15, 3, [1])
    alive = escapes[0] / escapes[1]
    truth = {"y": (alive * mean, np.sqrt(alive * (sd**2 + (1 - alive) * mean**2)))}
    motion = {
        "drift": f"{d.speed}*{d.y}*(1 - {d.y})",
        "diffusion": f"{noise * d.noise}*sqrt(max({d.y}, 0))",
    }
    return d.model(truth, start, duration=d.among(40, 1000), motion=motion)


def escape_from_a_wall(d):
    """A strong drift takes to the far wall all that the near one does not catch at once."""
    drift = d.among(10, 1000)
    start = d.among(0.05, 2) / drift
    truth = {"y": chance(np.expm1(-2 * drift * start) / np.expm1(-2 * drift))}
    motion = {"drift": drift * d.speed, "diffusion": d.noise}
    return d.model(truth, start, (0, 1, "absorb"), d.among(10, 1000) / drift, motion=motion)


def tipping_point(d):
    """With the drift k tanh(k y), the chance to end on the right is a logistic function of the start."""
    steepness = d.among(10, 300)
    start = d.within(-1.5, 1.5) / steepness
    motion = {"drift": f"{steepness * d.speed}*tanh({steepness}*{d.y})", "diffusion": d.noise}
    truth = {"right": chance(expit(2 * steepness * start))}
    settings = {"motion": motion, "observables": {"right": f"{d.y} > 0"}}
    return d.model(truth, start, (-1, 1, "reflect"), d.among(30, 1000) / steepness, **settings)


def far_tail_of_the_start(d):
    """The spread of exp(k y) is owed to starts 2k standard deviations out."""
    power, noise = d.among(0.5, 4), d.within(0, 0.3) * d.rng.integers(2)
    variance = power**2 * (1 + noise**2)
    truth = {"size": (np.exp(variance / 2), np.exp(variance / 2) * np.expm1(variance) ** 0.5)}
    settings = {
        "initial__y": {"distribution": "normal", "mean": d.place(0), "sd": d.length},
        "observables": {"size": f"exp({power}*{d.y})"},
    }
    return d.model(truth, equations=MESHES if noise else ALL, motion__diffusion=noise * d.noise, **settings)


FAMILIES = [
    ornstein_uhlenbeck,
    geometric_noise,
    square_root_noise,
    noise_that_vanishes_at_walls,
    absorbing_wall,
    slow_habitat,
    steep_map,
    jump_in_drift,
    pulse_of_mutation,
    pulse_of_steady_mutation,
    pulse_of_motion,
    narrow_habitat,
    narrow_habitat_with_noise,
    selection_along_a_walk,
    rare_and_back,
    fast_mutation,
    spread_of_starts,
    wave_on_a_ring,
    establishment,
    escape_from_a_wall,
    tipping_point,
    far_tail_of_the_start,
]


def faults_of(model, result):
    """Where the stated error falls short of the true one, or that is over 1% of the spread."""
    last = result.summary.iloc[-1]
    for name, (mean, sd) in model.truth.items():
        # Of the truth's own rounding and quadrature.
        slack = 1e-12 * abs(mean) + 1e-7 * sd + 1e-12
        for kind, true, stated in (("mean", mean, "error"), ("sd", sd, "sd_error")):
            if f"{name}_{kind}" in last:
                error, stated = abs(last[f"{name}_{kind}"] - true), last[f"{name}_{stated}"]
                if not error <= min(stated, 0.01 * sd or 1e-3) + slack:
                    yield f"{name}_{kind} is off by {error:.2g}, stated {stated:.2g}, of a spread of {sd:.2g}"
