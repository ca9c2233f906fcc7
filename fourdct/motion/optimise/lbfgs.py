"""Limited-memory BFGS (Nocedal, Math Comp 35:773, 1980), for a fit that has only gradients."""

from collections import deque
from collections.abc import Callable

import numpy as np

Vector = tuple[np.ndarray, ...]
MEMORY = 8
OVERSHOOT, SHORTEST, LONGEST = 0.6, 0.1, 6.0
"""Of a step, where the least along it lay. Before the first it is partly taken back, and beyond
the last it says too little about the curvature."""
SETBACK, KEPT = 1.25, 0.3
"""If a step multiplies the misfit by the first, only the second of it is kept."""


def _dot(a: Vector, b: Vector) -> float:
    # Not BLAS: a threaded sum would make the result depend on the thread count.
    return float(sum((x * y).sum(dtype=float) for x, y in zip(a, b, strict=True)))


def _plus(a: Vector, factor: float, b: Vector) -> Vector:
    return tuple(x + factor * y for x, y in zip(a, b, strict=True))


class Lbfgs:
    """Corrects a rough model of the curvature by what the last steps met."""

    def __init__(self, limits: tuple[float, ...] = (np.inf,)) -> None:
        """No entry of a step's part goes beyond that part's limit."""
        self._limits = limits
        self._pairs: deque[tuple[Vector, Vector, float]] = deque(maxlen=MEMORY)
        self._last: tuple[Vector, Vector] | None = None
        self._misfit = np.inf

    def next(self, descent: Vector, misfit: float, solve: Callable[[Vector], Vector]) -> Vector:
        """The step to take, given the descent and the misfit after the last one.

        `solve` inverts the model. The misfit may leave out the penalties.
        """
        back, step = 0.0, descent
        if self._last:
            before, step = self._last
            if not misfit <= SETBACK * self._misfit:
                self._pairs.clear()
                self._last = before, _plus(step, KEPT - 1, step)
                return _plus(self._last[1], -1, step)
            resistance, hoped = _plus(before, -1, descent), _dot(before, step)
            if (curvature := _dot(resistance, step)) > abs(hoped) / LONGEST:
                self._pairs.append((step, resistance, curvature))
                if hoped < OVERSHOOT * curvature:
                    back = 1 - max(hoped / curvature, SHORTEST)
                    descent = _plus(descent, back, resistance)
        direction = self._direction(descent, solve)
        self._last, self._misfit = (descent, direction), misfit
        return _plus(direction, -back, step)

    def _direction(self, descent: Vector, solve: Callable[[Vector], Vector]) -> Vector:
        force, shares = tuple(part.copy() for part in descent), []
        for step, resistance, curvature in reversed(self._pairs):
            shares.append(_dot(step, force) / curvature)
            force = _plus(force, -shares[-1], resistance)
        direction = solve(force)
        for (step, resistance, curvature), share in zip(self._pairs, shares[::-1], strict=True):
            direction = _plus(direction, share - _dot(resistance, direction) / curvature, step)
        return tuple(v.clip(-most, most) for v, most in zip(direction, self._limits, strict=True))
