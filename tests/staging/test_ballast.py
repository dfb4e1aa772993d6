import jax
import numpy as np
import pytest

from jaxepi.staging.ballast import with_ballast


@pytest.mark.parametrize("shape", [(8,), (16, 1), (3, 20)])
def test_ballast_changes_no_bit(shape):
    odd = [np.nan, -0.0, 0.0, np.inf, -np.inf, 0.5, -1.5, 1e300]
    values = np.resize(odd, shape)
    assert len(jax.make_jaxpr(with_ballast)(values).eqns) > 1
    assert np.asarray(jax.jit(with_ballast)(values)).tobytes() == values.tobytes()
