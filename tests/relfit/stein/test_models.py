import numpy as np
import pytest
import torch
from torch import distributions as dist

import relfit


class Energy(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.mean, self.dropout = torch.nn.Parameter(torch.full((2,), 0.5)), torch.nn.Dropout(0.5)

    def forward(self, x):
        return -self.dropout(x - self.mean).square().sum(1) / 2


@pytest.fixture
def x(rng):
    return rng.normal(size=(80, 2))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_every_form_of_one_model_gives_one_result(x, dtype):
    mean, x = torch.full((2,), 0.5), x.astype(dtype)
    forms = [
        dist.MultivariateNormal(mean, torch.eye(2)),
        dist.MultivariateNormal(mean.double(), torch.eye(2).double()),
        dist.Normal(mean, 1),
        dist.Independent(dist.Normal(mean, 1), 1),
        Energy(),
        lambda at: 7 - (at - 0.5).square().sum(1, keepdim=True) / 2,
        relfit.Score(lambda at: 0.5 - at),
    ]
    expected = relfit.ksd_test(relfit.Score(0.5 - x), x).discrepancy
    assert [relfit.ksd_test(form, x).discrepancy for form in forms] == pytest.approx([expected] * 7, rel=1e-5)
    assert relfit.rel_ksd(forms[0], forms[5], x).better is None


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_works_without_gradients_and_leaves_the_model_alone(x, mode):
    model = Energy()
    with mode():
        result = relfit.fssd_test(model, torch.tensor(x).float())
    assert result == relfit.fssd_test(model, torch.tensor(x).float())
    assert model.mean.grad is None
    assert model.training


def test_callables_get_the_datas_float_type(x):
    seen = []

    def model(given, y):
        seen.append((given.dtype, y.dtype))
        return -y.square().sum(1)

    relfit.kcsd_test(model, x.astype(np.float32), x.astype(np.float32))
    assert seen == [(torch.float32, torch.float32)]


def test_scalar_mixtures_take_vectors(rng):
    mixture = dist.MixtureSameFamily(dist.Categorical(torch.ones(2)), dist.Normal(torch.tensor([-1.0, 1]), 0.5))
    result = relfit.ksd_test(mixture, rng.normal(size=300))
    assert result.rejected
    assert not result.warnings


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (dist.Poisson(torch.ones(2)), "discrete"),
        (dist.Gamma(torch.ones(2), 1), "outside the distribution's support"),
        (dist.MultivariateNormal(torch.zeros(3), torch.eye(3)), r"shape \(3,\), but the data have 2"),
        (lambda at: at.log().sum(1), "log density is not finite"),
        (lambda at: (at - at.detach()).abs().sqrt().sum(1), "score is not finite"),
        (lambda at: at.sum(), r"shape \(80,\)"),
        (lambda at: -at.square(), r"got shape \(80, 2\)"),
        (lambda at: at.detach().sum(1), "no gradient"),
        (lambda at: at @ torch.ones(5), "failed on torch.float64 tensors"),
        (relfit.Score(np.ones((80, 3))), "the data's shape"),
        (relfit.Score(lambda at: at / 0), "score is not finite"),
        (np.ones((80, 2)), "must be a torch distribution"),
    ],
)
def test_bad_models(model, message, x):
    with pytest.raises(relfit.InputError, match=message):
        relfit.ksd_test(model, x)


@pytest.mark.parametrize("model", [dist.Beta(2, 2), dist.Gamma(3, 1), dist.LogNormal(0, 1)])
def test_a_density_that_vanishes_at_its_bounds_is_tested(model, rng):
    assert relfit.ksd_test(model, rng.random(50)).warnings == ()


@pytest.mark.parametrize("model", [dist.Uniform(0, 1), dist.Exponential(1), dist.Beta(3, 1), dist.Gamma(1.5, 1)])
def test_one_that_does_not_is_refused(model, rng):
    with pytest.raises(relfit.InputError, match="bounded support"):
        relfit.ksd_test(model, rng.random(50))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"flip_probability": 0.1}, "goes with"),
        ({"bootstrap": "wild", "flip_probability": 0}, "lies in"),
        ({"bootstrap": "wild", "linear": True}, "independent rows"),
        ({"kernel": relfit.Polynomial()}, "radial"),
        ({"n_resamples": 0}, "n_resamples"),
    ],
)
def test_bad_options(options, message, x):
    with pytest.raises(relfit.InputError, match=message):
        relfit.ksd_test(relfit.Score(torch.neg), x, **options)


def test_x_and_y_must_match(x):
    with pytest.raises(relfit.InputError, match="x has 80 and y has 79"):
        relfit.kcsd_test(lambda given, y: y.sum(1), x, x[1:])
