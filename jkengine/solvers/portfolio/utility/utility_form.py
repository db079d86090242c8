"""The portfolio of expected utility as pure JAX functions."""

import jax.numpy as jnp
import numpy as np

from jkengine._types import Array
from jkengine.compute.jax_arrays import xp
from jkengine.solvers.batch import Units
from jkengine.solvers.domains.region import Region
from jkengine.solvers.portfolio.utility.utility_loss import UtilityLoss
from jkengine.solvers.smooth.form import Form
from jkengine.solvers.smooth.gradient import plain_steps
from jkengine.solvers.smooth.sampled import Sampled, Scaling
from jkengine.solvers.smooth.spectral import Minimum, Subsample


class UtilityForm(Form):
    def solve(self, sample: Sampled, start: Array) -> Minimum:
        subsample = Subsample(sample.data, sample.weights, sample.baseline, jnp.abs(sample.data).max())
        best: Minimum = self.loss.solve(subsample, self.domain, start, xp)
        # The solver's logarithm gives no NaN at ruin.
        return best._replace(value=jnp.where(jnp.isfinite(sample.value(best.x)), best.value, jnp.nan))


def utility_form(loss: UtilityLoss, region: Region, units: Units, spread: float) -> UtilityForm:
    """``spread`` is the usual size of a relative return. It scales only a user's own optimiser."""
    start, scale = region.centre().astype(loss.target.dtype), spread + 2 * float(loss.penalty)
    metric = np.full_like(start, 1 / scale)
    scaling = Scaling(loss.rtol * scale, metric, 0 * metric, plain_steps)
    return UtilityForm(loss, region.as_set(start.dtype.type), start, units, scaling)
