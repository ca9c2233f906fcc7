"""The rough Newton step for the reference, the fields and the surrogates, which L-BFGS refines.

Without a trace, the second surrogate's field is *tied*: it is the main field's part across the
axis, and no unknown of its own. The tie is made and kept here alone.
"""

from dataclasses import replace

import numpy as np

from fourdct.data import Deformation, Timeline
from fourdct.motion.cone_beam.linearisation import ViewLinearisation
from fourdct.motion.cone_beam.projector import Gradients
from fourdct.motion.cone_beam.settings import ConeBeamSettings
from fourdct.motion.cone_beam.support import Volume
from fourdct.motion.cone_beam.surrogates import ViewSurrogates
from fourdct.motion.cone_beam.trend import Trend
from fourdct.motion.optimise.gauss_newton import GaussNewton
from fourdct.motion.optimise.lbfgs import Vector
from fourdct.motion.optimise.regulariser import Regulariser
from fourdct.motion.surrogates import MAIN, RATE, SECOND

_X_AND_Y, _Z = slice(2), 2


def with_tied_field(deformation: Deformation) -> Deformation:
    fields = deformation.fields.copy()
    fields[SECOND, _X_AND_Y] = fields[MAIN, _X_AND_Y]
    return replace(deformation, fields=fields)


class JointStep:
    """Takes a gradient step for the reference, and a Gauss-Newton step for the motion.

    Its Vectors are the reference, the fields and the surrogates. `descent` and `blocks` are the
    data term's. Without `surrogates`, those of the deformation are a trace and its rate, and are
    held fixed.
    """

    def __init__(
        self,
        reference: Volume,
        deformation: Deformation,
        descent: Gradients,
        blocks: np.ndarray,
        step_size: np.float32,
        surrogates: ViewSurrogates | None,
        tied: bool,
        settings: ConeBeamSettings,
    ) -> None:
        self._step_size, self._tied, self._settings = step_size, tied, settings.hessian
        if tied:
            fields = descent.fields.copy()
            fields[MAIN, _X_AND_Y] += fields[SECOND, _X_AND_Y]
            descent = descent._replace(fields=fields)
        self._data = data = ViewLinearisation(
            reference, deformation, descent, blocks, settings.hessian
        )

        grid, (views, count) = reference.grid, deformation.surrogates.shape
        self._trend = trend = Trend(deformation.control_grid, settings.trend_degrees)
        # A surrogate that is still zero has no curvature, and no descent either.
        variances = np.square(deformation.surrogates).mean(axis=0) + np.float32(1e-9)
        self._trend_steps = (settings.hessian.trend_step / variances).reshape(-1, 1, 1, 1, 1)
        regulariser = Regulariser(
            replace(deformation, fields=deformation.fields - trend.of(deformation.fields)),
            Timeline.at_one_position(grid.size[2], views),
            grid,
            settings.regularisation / float(np.prod(grid.spacing)),
            np.array(settings.field_weights, float)[slice(count) if surrogates else [MAIN, RATE]],
            settings.regulariser,
        )
        # A surrogate cannot be fitted until it has a field.
        prior = surrogates.prior(deformation, blocks) if surrogates and blocks.any() else None
        damping = settings.hessian.surrogate_damping
        self._newton = GaussNewton(data, deformation, regulariser, prior, damping)

        on_fields, on_surrogates = self._newton.descent
        _by_surrogate(on_fields)[:] += trend.of(_by_surrogate(regulariser.gradient()[0]))
        if tied:
            _by_surrogate(on_fields)[SECOND] = 0
        self.descent: Vector = descent.reference, on_fields, on_surrogates
        """Half the negative gradient of the whole objective."""

    def solve(self, descent: Vector) -> Vector:
        """Applies the inverse of the rough Hessian, and overwrites `descent`."""
        on_reference, on_fields, on_surrogates = descent
        iterations, data = self._settings.iterations, self._data
        # The Gauss-Newton equations take the trend to be as stiff as the rest.
        d_trend = self._trend.step(_by_surrogate(on_fields), data.curvatures, data.cells)
        d_fields, d_surrogates = self._newton.solve((on_fields, on_surrogates), iterations)
        change = _by_surrogate(d_fields)
        change += self._trend_steps * d_trend
        if self._tied:
            change[SECOND, _X_AND_Y], change[SECOND, _Z] = change[MAIN, _X_AND_Y], 0
        return self._step_size * on_reference, d_fields, d_surrogates


def _by_surrogate(coefficients: np.ndarray) -> np.ndarray:
    """Views a Gauss-Newton step's (z, surrogate and axis, y, x) as (surrogate, axis, z, y, x)."""
    return np.moveaxis(
        coefficients.reshape(len(coefficients), -1, 3, *coefficients.shape[2:]), 0, 2
    )
