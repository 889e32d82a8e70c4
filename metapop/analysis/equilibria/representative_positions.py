"""A few places at which a game that varies is worth a look: one for each of its commonest regimes."""

from collections import Counter

import numpy as np

from metapop.analysis.equilibria.games import Games, game_uses, is_linear
from metapop.analysis.equilibria.held import ranges_of
from metapop.analysis.equilibria.points import rest_points
from metapop.analysis.equilibria.scan import patterns_of
from metapop.scenario import Scenario

_FEWEST, _MOST = 3, 4
# By whether the game is linear.
_CANDIDATES = {True: 400, False: 40}


def representative_positions(scenario: Scenario) -> list[dict[str, float]]:
    """Return values for all that the game depends on, or none if it is never finite."""
    windows = ranges_of(scenario)
    free = [name for name in windows if name in game_uses(scenario)]
    most = _CANDIDATES[is_linear(scenario)]
    # An odd number of them, so that a season is not met at the same point each time.
    count = max(3, round(most ** (1 / max(1, len(free)))) | 1)
    picks = np.unique(np.random.default_rng(0).integers(count, size=(8 * most, len(free))), axis=0)
    picks = picks[:: 1 + len(picks) // (2 * most)]
    values = {name: np.full(len(picks), sum(window) / 2) for name, window in windows.items()}
    for name, pick in zip(free, picks.T, strict=True):
        low, high = windows[name]
        values[name] = np.linspace(low, high, count).round(2 - int(np.floor(np.log10(high - low))))[pick] + 0
    *y, t = values.values()
    games = Games(scenario, np.reshape(y, (-1, len(picks))), t)
    patterns = patterns_of(rest_points(games), len(picks))

    probes = games.mixtures(2) * 0.9 + 0.1 * games.whole.centre
    if games.game.is_plain:
        looks = games.probed(games.fitness, probes)
        looks = looks - looks[..., [span.start for span in games.spans for _ in span]]
    else:
        looks = games.probed(games.velocity, probes)
    looks = np.nan_to_num(looks, posinf=0, neginf=0).reshape(len(picks), -1)
    chosen: list[np.intp] = []
    for pattern, size in Counter(pattern for pattern in patterns if pattern).most_common(_MOST):
        # One that is met once among many is the very point of a change.
        if size > 1 or not chosen:
            rows = np.flatnonzero([other == pattern for other in patterns])
            chosen.append(rows[np.abs(looks[rows] - looks[rows].mean(axis=0)).max(axis=1).argmin()])
    while 0 < len(chosen) < _FEWEST:
        gaps = np.abs(looks[:, None] - looks[chosen]).max(axis=2).min(axis=1) * list(map(bool, patterns))
        if not gaps.max() > 1e-6 * np.abs(looks).max():
            break
        chosen.append(gaps.argmax())
    return [{name: float(values[name][k]) for name in free} for k in sorted(chosen)]
