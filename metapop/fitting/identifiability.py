"""Refusing parameters that the data cannot tell apart, and naming the combinations that they can."""

from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from metapop.errors import Mistake
from metapop.fitting.design import Design
from metapop.fitting.likelihood import Likelihood
from metapop.fitting.projection import Projection
from metapop.fitting.unknowns import Point
from metapop.wording import listed

# Of a column's length: less is the error of the differences. And in standard deviations: less is no effect.
_NIL, _NO_EFFECT = 1e-5, 1e-6
_TRIES = 3


class _NullSpace(NamedTuple):
    """What cannot be seen at one point, with each parameter changed alike at all sites."""

    values: np.ndarray
    # By (direction, parameter).
    directions: np.ndarray
    # Shared parameters that those of the sites can stand in for.
    absorbed: np.ndarray

    @property
    def rank(self) -> tuple[int, int]:
        """Put general points first. At a special one, as where a factor is 0, fewer take part."""
        return len(self.directions), -int(self.directions.any(axis=0).sum())


def check_identifiable(likelihood: Likelihood, point: Point) -> None:
    """Raise a Mistake if some change of the parameters has no effect, here or at any point nearby."""
    unknowns, rng, found = likelihood.unknowns, np.random.default_rng(0), list[_NullSpace]()
    names = [name for name, _, _ in unknowns.named()]
    # An optimum may be special, and one on a plateau shows nothing.
    for centre in (point, *[point, unknowns.guess] * _TRIES):
        columns = unknowns.columns_of(centre)
        changes = (
            rng.uniform(0.02, 0.1, columns.shape[1])
            * unknowns.sizes_at(columns)
            * ~unknowns.is_start
            * bool(found)
        )
        changes = np.minimum(changes, (unknowns.high - unknowns.low) / 4)
        nearby = unknowns.point_of(
            np.where(columns + changes < unknowns.high, columns + changes, columns - changes)
        )
        if not np.isfinite(likelihood.losses(unknowns.columns_of(nearby)[None])).all():
            continue
        found.append(null := _null_space_at(likelihood, nearby))
        if not (len(null.directions) or null.absorbed.any()):
            return
    found.sort(key=lambda null: (null.rank, null.absorbed.sum()))
    if len(found[0].directions):
        alike = [null for null in found if null.rank == found[0].rank]
        raise Mistake("fit.estimate", _words(names, alike, likelihood.design))
    absorbed = listed([name for name, is_lost in zip(names, found[0].absorbed, strict=False) if is_lost])
    others = listed(likelihood.design.request.per_site)
    raise Mistake(
        "fit.estimate",
        f"the data cannot tell {absorbed} from each site's own {others}; estimate only one of them, or "
        "empty fit.per_site",
    )


def _null_space_at(likelihood: Likelihood, point: Point) -> _NullSpace:
    unknowns, (jacobian, units) = likelihood.unknowns, likelihood.sensitivities(point)
    columns, places = unknowns.columns_of(point), [own for _, _, own in unknowns.named()]
    named = np.column_stack([jacobian[:, own].sum(axis=1) for own in places])
    values, sizes = (
        np.array([rows[:, own].mean() for own in places]) for rows in (columns, unknowns.sizes_at(columns))
    )
    lengths = np.linalg.norm(named, axis=0)
    lengths = np.where(lengths * sizes > _NO_EFFECT, lengths, np.inf)
    is_named = np.isin(np.arange(jacobian.shape[1]), np.concatenate(places))

    def null_space(first: np.ndarray, others: np.ndarray) -> np.ndarray:
        cleared = Projection(np.hstack([first, others]), units, first.shape[1]).cleared
        _, singular, vectors = np.linalg.svd(
            np.vstack([cleared, np.zeros((first.shape[1],) * 2)]), full_matrices=False
        )
        return vectors[singular < _NIL]

    directions, k = null_space(named / lengths, jacobian[:, ~is_named]), unknowns.named_shared
    absorbed = np.zeros(k, bool)
    if k and unknowns.named_own:
        absorbed = (
            np.abs(null_space((named / lengths)[:, :k], jacobian[:, len(unknowns.shared) :])) > 1e-3
        ).any(axis=0)
    directions[np.abs(directions) < 1e-4] = 0
    return _NullSpace(values, directions / np.where(np.isfinite(lengths), lengths, 1), absorbed)


def _words(names: Sequence[str], found: list[_NullSpace], design: Design) -> str:
    is_involved = np.abs(found[0].directions).sum(axis=0) > 0
    involved = [name for name, is_in in zip(names, is_involved, strict=True) if is_in]
    lost, seen = len(found[0].directions), len(involved) - len(found[0].directions)
    unseen = [law.variable.name for law in design.laws if not law.kind]
    hint = f". A column of {' or '.join(unseen)} may show more" * bool(unseen)
    if not seen:
        why = ", or a free start makes up for it" * design.is_free
        data = "frequencies" + " or variables" * (len(unseen) < len(design.laws))
        fault = f"the data say nothing of {listed(involved)}, since no sample's {data} depend on it{why}"
        return f"{fault}; leave it out{hint}"
    what = f"{seen} combination{'s' * (seen > 1)} of them"
    for is_product in (False, True):
        with np.errstate(all="ignore"):
            tables = [_seen((b.directions / (b.values if is_product else 1))[:, is_involved]) for b in found]
        if len(tables) > 1 and all(np.allclose(table, tables[0], rtol=2e-3, atol=1e-9) for table in tables):
            what = listed([_combination(involved, row, is_product) for row in tables[0]])
            break
    remedy = (
        f"hold {lost} of them fixed by leaving {'them' if lost > 1 else 'it'} out, or make those "
        "combinations the parameters"
    )
    return f"the data cannot tell {listed(involved)} apart, and show only {what}; {remedy}{hint}"


def _seen(directions: np.ndarray) -> np.ndarray:
    """Return the combinations that these directions leave as they are, in reduced row echelon form."""
    if not np.isfinite(directions).all():
        return np.full(1, np.nan)
    scales = np.abs(directions).max(axis=0) + 1e-300
    rows, rank = np.linalg.svd(directions / scales)[2][len(directions) :], 0
    for column in range(rows.shape[1]):
        if rank < len(rows) and abs(rows[best := rank + np.abs(rows[rank:, column]).argmax(), column]) > 1e-4:
            rows[[rank, best]] = rows[[best, rank]]
            pivot = rows[rank] / rows[rank, column]
            rows = rows - np.outer(rows[:, column], pivot)
            rows[rank], rank = pivot, rank + 1
    rows = np.where(np.abs(rows) < 1e-4, 0, rows) / scales
    return rows / rows[np.arange(len(rows)), (rows != 0).argmax(axis=1), None]


def _combination(names: Sequence[str], weights: np.ndarray, is_product: bool) -> str:
    text = ""
    for name, weight in ((name, w) for name, w in zip(names, weights, strict=True) if w):
        simple = Fraction(abs(weight)).limit_denominator(4)
        size = f"{float(simple) if abs(simple / abs(weight) - 1) < 2e-3 else abs(weight):.3g}"
        sign = ("*" if weight > 0 else "/") if is_product else (" + " if weight > 0 else " - ")
        text += sign * bool(text) + (
            name if size == "1" else f"{name}^{size}" if is_product else f"{size}*{name}"
        )
    return text
