"""Values from kernel-mod, kernel-gof, kernel-cgof, pytorch-fid and torch-fidelity."""

import numpy as np
import pytest
import torch
from torch.distributions import MultivariateNormal

import relfit

STATE = np.random.RandomState(0)
P_SAMPLE = STATE.standard_normal((400, 3)) + 1.0
Q_SAMPLE = 1.3 * STATE.standard_normal((400, 3)) + 0.4
DATA = STATE.standard_normal((400, 3))
LOCATIONS = STATE.standard_normal((4, 3))
Y = DATA.sum(1, keepdims=True) + STATE.standard_normal((400, 1))

KERNEL = relfit.Gaussian(1.5)
KERNELS = {"kernel_x": KERNEL, "kernel_y": relfit.Gaussian(1.0)}
P, Q = (
    MultivariateNormal(torch.full((3,), mean, dtype=torch.float64), variance * torch.eye(3, dtype=torch.float64))
    for mean, variance in [(1.0, 1.0), (0.4, 1.69)]
)


def conditional(x, y):
    return -(y[:, 0] - x.sum(1) / 2).square() / 2


@pytest.mark.parametrize(
    ("test", "models", "options", "difference", "stderr"),
    [
        (
            relfit.rel_ume,
            (P_SAMPLE, Q_SAMPLE),
            {"locations": LOCATIONS, "paired": "all"},
            0.018659158103905678,
            0.0031996,
        ),
        (relfit.rel_mmd, (P_SAMPLE, Q_SAMPLE), {"paired": "all"}, 0.1852522762198982, 0.0163022),
        (relfit.rel_fssd, (P, Q), {"locations": LOCATIONS}, 0.2074046915335819, 0.0124459),
    ],
)
def test_relative_tests(test, models, options, difference, stderr):
    result = test(*models, DATA, kernel=KERNEL, **options)
    assert result.difference == pytest.approx(difference, rel=1e-9)
    assert result.stderr == pytest.approx(stderr, rel=0.05)


@pytest.mark.parametrize(
    ("test", "arguments", "options", "discrepancy"),
    [
        (relfit.fssd_test, (P, DATA), {"locations": LOCATIONS, "kernel": KERNEL}, 0.2235435430944273),
        (relfit.ksd_test, (P, DATA), {"kernel": KERNEL}, 1.2774643081624062),
        (relfit.ksd_test, (P, DATA), {"kernel": KERNEL, "bootstrap": "wild"}, 1.2928721919276394),
        (relfit.kcsd_test, (conditional, DATA, Y), KERNELS, 0.035131926181786),
        (relfit.fscd_test, (conditional, DATA, Y), KERNELS | {"locations": LOCATIONS}, 0.010715491112687589),
    ],
)
def test_stein_discrepancies(test, arguments, options, discrepancy):
    assert test(*arguments, **options).discrepancy == pytest.approx(discrepancy, rel=1e-9)


def test_fid_and_kid():
    assert relfit.fid(P_SAMPLE, DATA) == pytest.approx(3.0988947760237293, rel=1e-9)
    assert relfit.kid(P_SAMPLE, DATA) == pytest.approx(9.768211305059939, rel=1e-9)
