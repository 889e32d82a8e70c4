"""The coefficients of the three methods. Each row weighs the stages, which are rates times the step."""

import math

import numpy as np

from metapop.ode.rows import DEGREE, MOST_STAGES

# After a row for the values of each stage come these. Those of COUPLING are by stage too.
END, MIDDLE, ERROR, CURVE = range(MOST_STAGES, MOST_STAGES + 4)
COUPLING = CURVE + DEGREE

# Dormand and Prince's explicit method of order 5. Its last stage is at the end.
DORMAND_PRINCE: list[list[float]] = [
    [],
    [1 / 5],
    [3 / 40, 9 / 40],
    [44 / 45, -56 / 15, 32 / 9],
    [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
    [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
    [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
]
ESTIMATE = np.array([-71 / 57600, 0, 71 / 16695, -71 / 1920, 17253 / 339200, -22 / 525, 1 / 40])
# Shampine's, of order 4. By (stage, power of the share of the step, from 1).
INTERPOLANT = np.array(
    [
        [1, -8048581381 / 2820520608, 8663915743 / 2820520608, -12715105075 / 11282082432],
        [0, 0, 0, 0],
        [0, 131558114200 / 32700410799, -68118460800 / 10900136933, 87487479700 / 32700410799],
        [0, -1754552775 / 470086768, 14199869525 / 1410260304, -10690763975 / 1880347072],
        [0, 127303824393 / 49829197408, -318862633887 / 49829197408, 701980252875 / 199316789632],
        [0, -282668133 / 205662961, 2019193451 / 616988883, -1453857185 / 822651844],
        [0, 40617522 / 29380423, -110615467 / 29380423, 69997945 / 29380423],
    ]
)

# Steinebach's RODASP, a Rosenbrock method that is L-stable, and keeps its order 4 on stiff problems. Its last
# stage is its error.
GAMMA = 0.25
_FIFTH = [-7.170454962423024, -4.741636671481785, -16.31002631330971, -1.062004044111401]
_RODAS: list[list[float]] = [
    [],
    [3.0],
    [1.831036793486759, 0.4955183967433795],
    [2.304376582692669, -0.05249275245743001, -1.176798761832782],
    _FIFTH,
    [*_FIFTH, 1],
]
_COUPLING: list[list[float]] = [
    [],
    [-12.0],
    [-8.791795173947035, -2.207865586973518],
    [10.81793056857153, 6.780270611428266, 19.53485944642410],
    [34.19095006749676, 15.49671153725963, 54.74760875964130, 14.16005392148534],
    [34.62605830930532, 15.30084976114473, 56.99955578662667, 18.40807009793095, -5.714285714285717],
]
_BENDS = np.array(
    [
        [25.09876703708589, 11.62013104361867, 28.49148307714626, -5.664021568594133, 0, 0],
        [1.638054557396973, -0.7373619806678748, 8.477918219238990, 15.99253148779520, -1.882352941176471, 0],
    ]
)


def _table(stages: list[list[float]], others: dict[int, list[float] | np.ndarray]) -> np.ndarray:
    table = np.zeros((COUPLING + MOST_STAGES, MOST_STAGES))
    for place, row in (*enumerate(stages), *others.items()):
        table[place, : len(row)] = row
    return table


def _explicit() -> np.ndarray:
    powers = np.arange(1, DEGREE + 1)
    # In powers of the share that is left, so that the end of the step is met exactly.
    curve = {
        CURVE + p - 1: (-1) ** p * INTERPOLANT @ [math.comb(q, p) for q in powers]
        for p in range(1, DEGREE + 1)
    }
    return _table(
        DORMAND_PRINCE, {END: DORMAND_PRINCE[-1], MIDDLE: INTERPOLANT @ 0.5**powers, ERROR: ESTIMATE} | curve
    )


def _implicit() -> np.ndarray:
    end = np.array([*_FIFTH, 1, 1])
    rows = {END: end, MIDDLE: end / 2 + _BENDS[0] / 4 + _BENDS[1] / 8, ERROR: np.eye(6)[-1]}
    return _table(_RODAS, rows | dict(enumerate(_COUPLING, COUPLING)))


# By method, though a slide has a kernel instead. Only the first has a curve, so the others stop at frames.
WEIGHTS = np.array([_explicit(), _implicit(), _table([], {})])
STAGES = (len(DORMAND_PRINCE), len(_RODAS), 1)
