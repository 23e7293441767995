"""The papers' toy problems."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.signal import lfilter
from torch import Tensor
from torch.distributions import Categorical, MixtureSameFamily, MultivariateNormal, Normal

Generator = np.random.Generator


@dataclass(frozen=True)
class ShiftedGaussian:
    """N(shift · e₁, I)."""

    shift: float
    width: int

    def sample(self, count: int, rng: Generator) -> np.ndarray:
        return rng.standard_normal((count, self.width)) + self.shift * np.eye(self.width)[0]

    def __call__(self, x: Tensor) -> Tensor:
        return self.shift * x[:, 0] - x.square().sum(1) / 2


class Blobs:
    """Four equal Gaussians at (±5, ±5), with the covariance diag(5, 0.5) turned by `angle`."""

    def __init__(self, angle: float) -> None:
        turn = np.array([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]])
        self._root = turn * np.sqrt([5, 0.5])
        self._centres = np.array([[-5.0, -5], [-5, 5], [5, -5], [5, 5]])
        components = MultivariateNormal(torch.tensor(self._centres), torch.tensor(self._root @ self._root.T))
        self._mixture = MixtureSameFamily(Categorical(torch.ones(4, dtype=torch.float64)), components)

    def sample(self, count: int, rng: Generator) -> np.ndarray:
        return self._centres[rng.integers(4, size=count)] + rng.standard_normal((count, 2)) @ self._root.T

    def __call__(self, x: Tensor) -> Tensor:
        return self._mixture.log_prob(x)


class Rbm:
    """The density exp(xᵀBh + bᵀx + cᵀh − |x|²/2), summed over h in {−1, 1}⁵, with B₁₁ moved by `perturbation`."""

    def __init__(self, perturbation: float) -> None:
        rng = np.random.default_rng(0)
        coupling, visible_bias, hidden_bias = rng.choice([-1.0, 1], (20, 5)), rng.normal(size=20), rng.normal(size=5)
        coupling[0, 0] += perturbation
        # With five hidden units it is a mixture of 32 Gaussians, which can be sampled exactly.
        states = np.array(np.meshgrid(*[[-1.0, 1]] * 5)).reshape(5, -1).T
        self._means, self._offsets = states @ coupling.T + visible_bias, states @ hidden_bias
        self._weights = torch.tensor(self._offsets + (self._means**2).sum(1) / 2).softmax(0).numpy()

    def sample(self, count: int, rng: Generator) -> np.ndarray:
        return self._means[rng.choice(32, count, p=self._weights)] + rng.standard_normal((count, 20))

    def __call__(self, x: Tensor) -> Tensor:
        return (x @ torch.tensor(self._means).T + torch.tensor(self._offsets)).logsumexp(1) - x.square().sum(1) / 2


class LinearGaussian:
    """The model is right."""

    def sample(self, count: int, rng: Generator) -> tuple[np.ndarray, np.ndarray]:
        x = rng.standard_normal((count, 5))
        return x, x @ np.arange(1, 6) + rng.standard_normal(count)

    def __call__(self, x: Tensor, y: Tensor) -> Tensor:
        return -(y[:, 0] - x @ torch.arange(1, 6).to(x)).square() / 2


class Heteroscedastic:
    """The model's variance is too large near one point."""

    def sample(self, count: int, rng: Generator) -> tuple[np.ndarray, np.ndarray]:
        x = rng.standard_normal((count, 3))
        return x, x.sum(1) + rng.standard_normal(count)

    def __call__(self, x: Tensor, y: Tensor) -> Tensor:
        variance = 1 + 10 * torch.exp(-(x - 2 / 3).square().sum(1) / (2 * 0.8**2))
        return Normal(x.sum(1), variance.sqrt()).log_prob(y[:, 0])


class Quadratic:
    """The model is linear, and the data curve slightly."""

    def sample(self, count: int, rng: Generator) -> tuple[np.ndarray, np.ndarray]:
        x = rng.uniform(-2, 2, count)
        return x, 0.1 * x**2 + x + 1 + rng.standard_normal(count)

    def __call__(self, x: Tensor, y: Tensor) -> Tensor:
        return -(y - x - 1)[:, 0].square() / 2


def autoregressive_chain(count: int, correlation: float, rng: Generator) -> np.ndarray:
    """Stationary, with standard normal margins."""
    noise = rng.standard_normal(count)
    noise[1:] *= math.sqrt(1 - correlation**2)
    return lfilter([1], [1, -correlation], noise)


def student_t_chain(count: int, degrees: float, rng: Generator) -> np.ndarray:
    """Metropolis–Hastings with Gaussian steps of variance ½. Infinite degrees of freedom give the normal."""

    def log_density(x: float) -> float:
        return -x * x / 2 if math.isinf(degrees) else -(degrees + 1) / 2 * math.log1p(x * x / degrees)

    position = float(rng.standard_normal() if math.isinf(degrees) else rng.standard_t(degrees))
    chain = []
    for step, level in zip(rng.normal(0, 0.5**0.5, count).tolist(), np.log(rng.random(count)).tolist(), strict=True):
        if level < log_density(position + step) - log_density(position):
            position += step
        chain.append(position)
    return np.array(chain)
