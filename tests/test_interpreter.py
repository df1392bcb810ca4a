"""Our interpreter against PyTensor's own evaluation of the same graphs."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest

from bayesel.kernels.hermite import hermite_margin
from bayesel.kernels.modulated import COUNTS, modulated_logprob
from bayesel.ops import logspace
from bayesel.ops.interpreter import interpret
from bayesel.ops.kernel_op import KernelOp
from zoo import ZOO, fitted


@pytest.mark.parametrize("name", ZOO)
def test_each_likelihood_and_its_gradient(name):
    rows, theta = fitted(name).model._problem.rows, pt.dvector()
    total = (rows.tensor(theta) * rows.weights).sum()
    function = pytensor.function([theta], [total, pt.grad(total, theta)], mode=pytensor.compile.mode.Mode("py", None))
    at = 0.98 * fitted(name)._theta
    np.testing.assert_allclose(np.hstack(rows.total(at)), np.hstack(function(at)), rtol=1e-9, atol=1e-9)


def test_kernels_with_options_run_natively_under_numba():
    x, ones = pt.dvector(), np.ones(3)
    outputs = [
        logspace.log_hit(x),
        KernelOp(logspace.student.student, (True,)).value(x, 4 * ones),
        KernelOp(hermite_margin, (0.36,), values=3).value(x, np.array([[0.8], [0.0]])),
        KernelOp(modulated_logprob, (2, 0, COUNTS), 5).value(
            x, ones, x, ones, 0 * ones, np.nan * ones, 0 * ones, np.inf * ones, ones, ones
        ),
    ]
    at = np.array([-3.0, 9, 0.2, 9, 1.5])[::2]
    for found, expected in zip(
        pytensor.function([x], outputs, mode="NUMBA")(at), interpret([x], outputs)(at), strict=True
    ):
        np.testing.assert_array_equal(found, expected)


def test_a_missing_input_is_an_error():
    x, y = pt.dvectors("x", "y")
    with pytest.raises(ValueError, match="depends on y"):
        interpret([x], [x + y])
