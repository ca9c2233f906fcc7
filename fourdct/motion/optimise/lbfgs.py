"""Limited-memory BFGS (Nocedal, Math Comp 35:773, 1980), for a fit that has only gradients.

A gradient costs as much as a value of the objective, so there is no line search. A step that went
too far is corrected as part of the next one.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

Vector = tuple[np.ndarray, ...]
"""One array for each kind of unknown."""


@dataclass(frozen=True)
class LbfgsSettings:
    memory: int = 8
    """How many pairs of a step and its change of gradient are kept."""
    overshoot: float = 0.6
    shortest: float = 0.1
    """If the minimum along a step lay before the first share of it, the step is cut back to that
    minimum, but not below the second share."""
    longest: float = 6.0
    """If the minimum lay over so many steps away, the pair says too little of the curvature."""
    reject_ratio: float = 1.25
    kept_after_setback: float = 0.3
    """If a step multiplies the data term by the first, only the second share of it is kept."""

    def __post_init__(self) -> None:
        if self.longest <= 0:
            raise ValueError("the longest step must be above zero")


def _dot(a: Vector, b: Vector) -> float:
    # Not BLAS: a threaded sum would make the result depend on the thread count.
    return float(sum((x * y).sum(dtype=float) for x, y in zip(a, b, strict=True)))


def _plus(a: Vector, factor: float, b: Vector) -> Vector:
    return tuple(x + factor * y for x, y in zip(a, b, strict=True))


class Lbfgs:
    """Corrects a rough Hessian by the curvature that the last steps met.

    `limits` bound the entries of a step, with one number for each part of a Vector.
    """

    def __init__(self, settings: LbfgsSettings, limits: tuple[float, ...] = (np.inf,)) -> None:
        self._settings, self._limits = settings, limits
        self._pairs: deque[tuple[Vector, Vector, float]] = deque(maxlen=settings.memory)
        self._last: tuple[Vector, Vector] | None = None
        self._cost = np.inf

    def step(self, descent: Vector, cost: float, solve: Callable[[Vector], Vector]) -> Vector:
        """Gives the next step, from the negative gradient and the cost after the last one.

        `solve` applies the inverse of the rough Hessian, and may overwrite its argument. The cost
        may leave out the penalties.
        """
        settings, taken_back, step = self._settings, 0.0, descent
        if self._last:
            before, step = self._last
            if not cost <= settings.reject_ratio * self._cost:
                self._pairs.clear()
                kept = _plus(step, settings.kept_after_setback - 1, step)
                self._last = before, kept
                return _plus(kept, -1, step)
            d_gradient, slope = _plus(before, -1, descent), _dot(before, step)
            if (curvature := _dot(d_gradient, step)) > abs(slope) / settings.longest:
                self._pairs.append((step, d_gradient, curvature))
                if slope < settings.overshoot * curvature:
                    taken_back = 1 - max(slope / curvature, settings.shortest)
                    descent = _plus(descent, taken_back, d_gradient)
        direction = self._two_loop_recursion(descent, solve)
        self._last, self._cost = (descent, direction), cost
        return _plus(direction, -taken_back, step)

    def _two_loop_recursion(self, descent: Vector, solve: Callable[[Vector], Vector]) -> Vector:
        rest, alphas = tuple(part.copy() for part in descent), []
        for step, d_gradient, curvature in reversed(self._pairs):
            alphas.append(_dot(step, rest) / curvature)
            rest = _plus(rest, -alphas[-1], d_gradient)
        direction = solve(rest)
        for (step, d_gradient, curvature), alpha in zip(self._pairs, alphas[::-1], strict=True):
            direction = _plus(direction, alpha - _dot(d_gradient, direction) / curvature, step)
        return tuple(v.clip(-most, most) for v, most in zip(direction, self._limits, strict=True))
