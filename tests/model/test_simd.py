"""The vector exponential and logarithm, against NumPy's."""

import numba
import numpy as np

from bayes_iohmm.model.kernels import simd


def elementwise(function, values):
    @numba.njit
    def apply(values, results):
        for index in range(0, len(values), simd.LANES):
            simd.store(results, index, function(simd.load(values, index)))

    results = np.empty_like(values)
    apply(values, results)
    return results


def test_exp():
    values = np.linspace(-700, 700, 80_000)
    np.testing.assert_allclose(elementwise(simd.exp, values), np.exp(values), rtol=2e-15)


def test_log():
    values = np.append(np.geomspace(1e-300, 1e300, 40_000), np.linspace(0.5, 2, 40_000))
    np.testing.assert_allclose(elementwise(simd.log, values), np.log(values), rtol=2e-15, atol=1e-17)
