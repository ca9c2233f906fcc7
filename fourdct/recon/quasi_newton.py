"""Limited-memory BFGS (Nocedal, Math Comp 35:773, 1980), for a fit that has only gradients."""

from collections import deque
from collections.abc import Callable

import numpy as np

Vector = tuple[np.ndarray, ...]
MEMORY = 8
OVERSHOOT, SHORTEST = 0.6, 0.1
"""A step is partly taken back if the least along it lay before this fraction."""


def _dot(a: Vector, b: Vector) -> float:
    # Not BLAS: a threaded sum would make the result depend on the thread count.
    return float(sum((x * y).sum(dtype=float) for x, y in zip(a, b, strict=True)))


def _plus(a: Vector, factor: float, b: Vector) -> Vector:
    return tuple(x + factor * y for x, y in zip(a, b, strict=True))


class QuasiNewton:
    """Corrects a rough model of the curvature by what the last steps met."""

    def __init__(self) -> None:
        self._pairs: deque[tuple[Vector, Vector, float]] = deque(maxlen=MEMORY)
        self._last: tuple[Vector, Vector] | None = None

    def next(self, descent: Vector, solve: Callable[[Vector], Vector]) -> Vector:
        """The step to take, given the descent after the last. `solve` inverts the model."""
        back, step = 0.0, descent
        if self._last:
            before, step = self._last
            resistance = _plus(before, -1, descent)
            if (curvature := _dot(resistance, step)) > 0:
                self._pairs.append((step, resistance, curvature))
                best = _dot(before, step) / curvature
                if best < OVERSHOOT:
                    back = 1 - max(best, SHORTEST)
                    descent = _plus(descent, back, resistance)
        direction = self._direction(descent, solve)
        self._last = descent, direction
        return _plus(direction, -back, step)

    def _direction(self, descent: Vector, solve: Callable[[Vector], Vector]) -> Vector:
        force, shares = tuple(part.copy() for part in descent), []
        for step, resistance, curvature in reversed(self._pairs):
            shares.append(_dot(step, force) / curvature)
            force = _plus(force, -shares[-1], resistance)
        direction = solve(force)
        for (step, resistance, curvature), share in zip(self._pairs, shares[::-1], strict=True):
            direction = _plus(direction, share - _dot(resistance, direction) / curvature, step)
        return direction
