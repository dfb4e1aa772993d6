"""When an optimiser may stop. Every loop of Fisher scoring uses this rule, each with its own figures."""

from typing import NamedTuple, overload

import numpy as np

from ..arrays import Numbers, float_type, numbers_for

_ROUNDING_UNITS = 32  # that a solve and a long sum gather
_LEAST_SIZE = 10  # an objective near 0 is still a sum of terms of this size
# `rounding` is the worst case. A fall or a gain that is so many times smaller can usually still be seen.
_FALL_MARGIN = 8
_GAIN_MARGIN = 20


@overload
def rounding(value: float) -> float: ...
@overload
def rounding(value: Numbers) -> Numbers: ...
def rounding(value: Numbers | float) -> Numbers | float:
    """How much an objective of this size may change by rounding alone."""
    return _ROUNDING_UNITS * float(np.finfo(float_type()).eps) * (abs(value) + _LEAST_SIZE)


class StoppingRule(NamedTuple):
    """The gain is how much lower the optimum is expected to be. All figures are of log-likelihood.

    Attributes:
        gain: that may be left at an optimum.
        stalled_gain: that may be left where the objective is too rough to fall any further.
        progress: the least fall that counts as one, over any number of iterations.
        patience: the iterations without such a fall, after which the optimiser stops.
    """

    gain: float
    stalled_gain: float
    progress: float
    patience: int
    max_iterations: int

    def fell(self, new: Numbers, old: Numbers) -> Numbers:
        xp = numbers_for(new, old)
        with np.errstate(invalid="ignore"):  # both may be infinite
            return new < old - xp.maximum(self.progress, rounding(xp.minimum(new, old)) / _FALL_MARGIN)

    def converged(self, gain: Numbers, value: Numbers) -> Numbers:
        return gain < numbers_for(value).maximum(self.gain, rounding(value) / _GAIN_MARGIN)

    def near_enough(self, gain: Numbers, value: Numbers) -> Numbers:
        """Whether a point at which the optimiser stalled counts as an optimum."""
        return gain < numbers_for(value).maximum(self.stalled_gain, rounding(value))
