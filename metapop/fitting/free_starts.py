"""Each site's first frequencies and variables, as columns that a fit can vary."""

import numpy as np

from metapop.fitting.design import Design

WIDEST_LOGIT, _ABSENT = 600.0, -800.0
# Where the rule brings in strategies, a start may be best at 0, and this is as good.
_WIDEST_IF_RENEWED = 60.0


class FreeStart:
    """A column is the log of a strategy's ratio to a common one. Arrays are by (site, column)."""

    def __init__(self, design: Design, index: int) -> None:
        role, visits = design.scenario.game.roles[index], design.first_samples
        is_seen = design.sampling.freedom_by_role[:, index] > 0
        if any(law.kind for law in design.laws):
            # A monoculture has no ratios, but its variables count, and so does what it lacks.
            is_seen = design.sampling.sizes[:, role.own.start] > 0
        is_seen = np.logical_or.reduceat(is_seen, visits)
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
        guess, widest = logs[:, 1:] - logs[:, :1], _WIDEST_IF_RENEWED if is_renewed else WIDEST_LOGIT
        low, high = np.full(guess.shape, -widest), np.full(guess.shape, widest)
        if not (is_renewed or design.scenario.network):
            # One that a sampled role never shows is absent, where no migrants may have to explain the rest.
            is_absent = (totals == 0) & totals.any(axis=1, keepdims=True)
            for columns in (guess, low, high):
                columns[np.take_along_axis(is_absent, self._order, axis=1)[:, 1:]] = _ABSENT
        self.guess, self.low, self.high = guess, low, high

    def states(self, columns: np.ndarray) -> np.ndarray:
        """Take (trial, site, column) to (trial, site, strategy)."""
        logits = np.concatenate([np.zeros((*columns.shape[:2], 1)), columns], axis=2)
        x = np.exp(logits - logits.max(axis=2, keepdims=True))
        x = np.take_along_axis(x, self._order.argsort(axis=1)[None], axis=2)
        return x / x.sum(axis=2, keepdims=True)


class FreeValue:
    """The same for a variable. Its one column is the distance from the site's first measurement."""

    def __init__(self, design: Design, column: int) -> None:
        self._law = law = design.free_variables[column]
        values = law.scaled(design.data.values[:, column - len(design.scenario.strategies)])
        is_seen = ~np.isnan(values)
        self.is_hidden = ~np.logical_or.reduceat(is_seen, design.first_samples)[design.edges[:-1]]
        sites, earliest = np.unique(design.data.site[is_seen], return_index=True)
        low, high = law.scaled(np.array([law.variable.low, law.variable.high]))
        self._first = np.full((design.sites, 1), np.median(values[is_seen][earliest]))
        self._first[sites, 0] = values[is_seen][earliest]
        self.low, self.high = ((end - self._first) / law.size for end in (low, high))
        # At an end of its range a variable may rest for ever.
        margin = np.minimum(0.01, (self.high - self.low) / 100)
        self.guess = np.clip(0, self.low + margin, self.high - margin)

    def states(self, columns: np.ndarray) -> np.ndarray:
        return self._law.unscaled(self._first + self._law.size * columns)
