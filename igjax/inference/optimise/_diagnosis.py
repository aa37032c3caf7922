"""What kind of point the optimiser stopped at: a maximum, a boundary, a plateau or none."""

import numpy as np

from igjax.core import Expansion
from igjax.inference.likelihood import Objective
from igjax.inference.optimise._maxima import LOWER, UNIDENTIFIED, UPPER, Maxima
from igjax.inference.optimise._optimiser import ACCEPTED

# Changes in the mean log-likelihood that count as a loss and as a gain.
_WORSE, _BETTER = 1e-9, 1e-7
_CLEARLY_WORSE = 2.0
"""A fall of this much in the total log-likelihood ends a probe in that direction."""
_RUNGS = np.array([1.0, 2, 4, 8, 16, 32])
# A bounded parameter is this many factors of e from 1 when it has all but reached an end.
_NEAR_AN_END = 14
# A lone parameter that is this many standard errors from an end is not tried there.
_FAR_ERRORS = 3
_ROUNDING = 1e-14


def shortfall(local: Expansion, rows: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Compute the shortfall in the flagged coordinates. It is inf unless they have a maximum."""
    information = _restricted(local.information, among, 1.0)
    has_maximum = _is_positive_definite(information)
    gradient = np.where(among, local.gradient, 0)[has_maximum]
    steps = np.linalg.solve(information[has_maximum], gradient[..., None])[..., 0]
    found = np.full(len(rows), np.inf)
    found[has_maximum] = (gradient * steps).sum(1)
    return rows * found


class Examination:
    """It judges each row of x by its curvature, and probes the likelihood where that is slight."""

    @np.errstate(all="ignore")
    def __init__(
        self,
        objective: Objective,
        which: np.ndarray,
        rows: np.ndarray,
        x: np.ndarray,
        start: np.ndarray,
    ) -> None:
        self.objective, self.which, self.rows, self.x, self.start = objective, which, rows, x, start
        self.slots = [slot for _, slot in objective.space.coordinates]
        self.bounded = np.array([slot.bounded for slot in self.slots])
        self.local = local = objective.curvatures(which, x)
        self.found = found = Maxima.at(x, local.value, local.information)
        self.better = np.full(x.shape, np.nan)
        """A likelier point from which to go on, where one was found."""

        totals = local.value + local.gradient.sum(1) + local.information.sum((1, 2))
        finite, slope = np.isfinite(totals), abs(local.gradient).max(1)
        left = shortfall(local, rows, finite[:, None] & np.ones(x.shape, bool))
        is_level = finite & ((left <= ACCEPTED) | (slope <= 1e-4))
        self._move_to_ends(np.flatnonzero(is_level))
        self._find_statuses(is_level)
        if found.statuses.any():
            left = shortfall(local, rows, finite[:, None] & (found.statuses == 0))

        found.converged[:] = is_level & ~self.has_better & (left <= ACCEPTED)
        limits = np.where(self.bounded, _NEAR_AN_END, np.exp(_NEAR_AN_END))
        for k in np.flatnonzero(~found.converged):
            if not finite[k]:
                found.fault[k] = "the log-likelihood or its derivatives are not finite"
            elif is_level[k] and np.isinf(left[k]):
                found.fault[k] = "the Hessian is not that of a maximum"
                continue
            elif self.has_better[k]:
                found.fault[k] = "a likelier point lies nearby"
            else:
                found.fault[k] = f"the gradient is not small ({slope[k]:.1e} a row)"
            is_far = (abs(x[k]) > limits) & (found.statuses[k] == 0)
            found.statuses[k, is_far] = np.sign(x[k, is_far])

    @property
    def has_better(self) -> np.ndarray:
        return ~np.isnan(self.better[:, 0])

    def _gains(self, chosen: np.ndarray, points: np.ndarray) -> np.ndarray:
        return self.objective.values(self.which[chosen], points) - self.local.value[chosen]

    def _move_to_ends(self, chosen: np.ndarray) -> None:
        """Move each coordinate to a closed end of its range, if that is at least as likely."""
        x, curvatures = self.x.copy(), np.diagonal(self.local.information, 0, 1, 2)
        # A closed end is a unit of x away, to first order. Below 0, independence may win.
        is_sharp = self.rows[:, None] * curvatures > _FAR_ERRORS**2
        is_far = is_sharp & (self.local.value[:, None] > 0)
        is_far &= len(self.slots) == 1 and not all(self.slots[0].closed)
        for i, slot in enumerate(self.slots):
            for end in np.array([-np.inf, np.inf])[list(slot.closed)]:
                if len(own := chosen[np.isfinite(x[chosen, i]) & ~is_far[chosen, i]]):
                    moved = np.where(np.arange(x.shape[1]) == i, end, x[own])
                    own = own[self._gains(own, moved) >= -_WORSE]
                    x[own, i] = end
                    self.better[own] = x[own]

    def _find_statuses(self, is_level: np.ndarray) -> None:
        information, statuses = self.local.information, self.found.statuses
        least = np.maximum(1 / self.rows, 1e-4)
        is_open = (is_level & ~self.has_better)[:, None]
        statuses[:] = np.where(is_open & np.isinf(self.x), np.sign(self.x), 0)
        curvatures = np.diagonal(information, 0, 1, 2)
        is_flat = is_open & np.isfinite(self.x) & (curvatures <= least[:, None])
        for i in np.flatnonzero(is_flat.any(0)):
            chosen = np.flatnonzero(is_flat[:, i] & ~self.has_better)
            self._probe(chosen, np.tile(np.arange(len(self.slots)) == i, (len(chosen), 1)) * 1.0)

        # A ridge need not follow an axis.
        chosen = np.flatnonzero(is_level & ~self.has_better & ((statuses == 0).sum(1) > 1))
        if len(chosen):
            largest = abs(information[chosen]).sum((1, 2)) + 1
            rest = _restricted(information[chosen], statuses[chosen] == 0, largest[:, None, None])
            floor = least[chosen, None, None] * np.eye(len(self.slots))
            is_flat = ~_is_positive_definite(rest - floor)
            ways = np.linalg.eigh(rest[is_flat])[1][..., 0] * (statuses[chosen[is_flat]] == 0)
            self._probe(chosen[is_flat], ways)

    def _probe(self, chosen: np.ndarray, ways: np.ndarray) -> None:
        """Walk both ways from x, and record a better point or a side on which nothing is worse."""
        if not len(chosen):
            return
        involved = abs(ways) > 0.1 * abs(ways).max(1, keepdims=True)
        offsets = self._offsets(chosen, ways, involved)
        gains, going = np.full(offsets.shape, np.nan), np.ones(offsets.shape[:2], bool)
        for rung in range(offsets.shape[2]):
            k, side = np.nonzero(going & ~np.isnan(offsets[..., rung]))
            if not len(k):
                break
            points = self.x[chosen[k]] + offsets[k, side, rung, None] * ways[k]
            gains[k, side, rung] = self._gains(chosen[k], points)
            # Extreme parameters can be slow to evaluate, and this side has shown its slope.
            going[k, side] = ~(gains[k, side, rung] * self.rows[chosen[k]] < -_CLEARLY_WORSE)

        known = gains < np.inf
        flat = np.where(known, gains, -np.inf).reshape(len(chosen), -1)
        best = offsets.reshape(flat.shape)[np.arange(len(chosen)), flat.argmax(1)]
        rises = flat.max(1) > _BETTER
        self.better[chosen[rises]] = (self.x[chosen] + best[:, None] * ways)[rises]
        is_level = known.any(2) & (np.where(known, gains, 0).min(2) > -_WORSE) & ~rises[:, None]
        down, up = is_level.T[..., None]
        status = np.where(down & up, UNIDENTIFIED, np.where(up == (ways > 0), UPPER, LOWER))
        statuses = self.found.statuses
        statuses[chosen] = np.where(involved & (down | up), status, statuses[chosen])

    def _offsets(self, chosen: np.ndarray, ways: np.ndarray, involved: np.ndarray) -> np.ndarray:
        """List the distances to probe, down and up, from the nearest. NaN fills up the lists."""
        x, information = self.x[chosen], self.local.information[chosen]
        bounded = involved & self.bounded
        curvature = np.einsum("ki,kij,kj->k", ways, information, ways)
        # A coefficient may simply be in tiny units, unless the curvature is only rounding error.
        noise = 1e-14 * (ways**2 * abs(np.diagonal(information, 0, 1, 2))).sum(1)
        is_tiny = ~bounded.any(1) & (curvature > noise)
        far = np.where(is_tiny, 3 / np.sqrt(self.rows[chosen] * curvature), np.nan)
        rungs = np.column_stack([np.tile(_RUNGS, (len(x), 1)), far])
        # The way back to the start finds a maximum that the optimiser jumped over.
        home = np.where(involved, ways * (self.start[chosen] - x), 0).sum(1)
        back, sides = home[:, None, None] * np.linspace(0.25, 1, 4), np.array([[-1], [1]])
        back = np.where(sides * back > 1, abs(back), np.nan)
        sizes = np.concatenate([np.stack([rungs, rungs], 1), back], 2)
        points = x[:, None, None] + (sides * sizes)[..., None] * ways[:, None, None]
        limit = np.where(bounded, np.maximum(abs(x) + 1, _NEAR_AN_END), np.inf)[:, None, None]
        return sides * np.sort(np.where((abs(points) <= limit).all(-1), sizes, np.nan))


def _restricted(
    information: np.ndarray, among: np.ndarray, diagonal: np.ndarray | float
) -> np.ndarray:
    """Cut the other coordinates loose, and give each a curvature of its own."""
    if among.all():
        return information
    kept = among[:, None] & among[..., None]
    return np.where(kept, information, diagonal * np.eye(among.shape[1]))


def _is_positive_definite(matrices: np.ndarray) -> np.ndarray:
    """Flag those that are so by more than rounding, whatever the units of the coordinates."""
    diagonal = np.diagonal(matrices, 0, 1, 2)
    units = np.where(diagonal > 0, diagonal, 1) ** -0.5
    scaled = np.clip(np.nan_to_num(matrices * units[:, None] * units[..., None], nan=2), -2, 2)
    try:  # This is far the quicker, but does not say which of several failed.
        np.linalg.cholesky(scaled - _ROUNDING * np.eye(matrices.shape[1]))
    except np.linalg.LinAlgError:
        return np.linalg.eigvalsh(scaled)[:, 0] > _ROUNDING
    return np.ones(len(matrices), bool)
