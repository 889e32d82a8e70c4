"""One role's first frequencies at each site, as columns that a fit can vary."""

import numpy as np

from metapop.fitting.design import Design

_WIDEST_LOGIT, _ABSENT = 600.0, -800.0
# As a share of the guess.
_OFFSET = 0.01


class FreeStart:
    """A column is the log of a strategy's ratio to the site's most common one. Arrays are by (site, column).

    Where the rule brings in strategies, a ratio of 0 may be best, and in logs a search that went towards it
    could not come back. There a small offset is added to the ratio, which puts 0 at the lower bound.
    """

    def __init__(self, design: Design, index: int) -> None:
        role, visits = design.scenario.game.roles[index], design.first_samples
        is_seen = np.logical_or.reduceat(design.sampling.freedom_by_role[:, index] > 0, visits)
        amounts = np.add.reduceat(design.data.amounts[:, role.own], visits) * is_seen[:, None]
        # By site: whether its first visit lacks this role.
        self.is_hidden = ~is_seen[design.edges[:-1]]
        first = np.zeros((design.sites, len(role.own)))
        sites, earliest = np.unique(design.site_of[is_seen], return_index=True)
        first[sites], totals = amounts[is_seen][earliest], np.add.reduceat(amounts, design.edges[:-1])

        is_renewed = role.revises or bool(role.mutator)
        self._order = np.argsort(-(first if is_renewed else totals), axis=1, kind="stable")
        are_counts = design.request.keys.observed == "counts"
        least = 0.5 if are_counts else 0.01 * first.max(axis=1, keepdims=True) + 1e-300
        logs = np.take_along_axis(np.log(np.where(first > 0, first, least)), self._order, axis=1)
        guess, self._offsets = logs[:, 1:] - logs[:, :1], np.zeros(())
        low, high = np.full(guess.shape, -_WIDEST_LOGIT), np.full(guess.shape, _WIDEST_LOGIT)
        if is_renewed:
            low = guess + np.log(_OFFSET)
            self._offsets = np.exp(low)
        elif not design.scenario.network:
            # One that a sampled role never shows is absent, where no migrants may have to explain the rest.
            is_absent = (totals == 0) & totals.any(axis=1, keepdims=True)
            for columns in (guess, low, high):
                columns[np.take_along_axis(is_absent, self._order, axis=1)[:, 1:]] = _ABSENT
        self.guess, self.low, self.high = guess, low, high

    def frequencies(self, columns: np.ndarray) -> np.ndarray:
        """Take (trial, site, column) to (trial, site, strategy)."""
        ratios = np.maximum(np.exp(np.minimum(columns, _WIDEST_LOGIT)) - self._offsets, 0)
        x = np.concatenate([np.ones((*columns.shape[:2], 1)), ratios], axis=2)
        x = np.take_along_axis(x, self._order.argsort(axis=1)[None], axis=2)
        return x / x.sum(axis=2, keepdims=True)
