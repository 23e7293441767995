import numpy as np
import pytest
import torch

import relfit

pytestmark = pytest.mark.usefixtures("short_searches")


class Recording(torch.nn.Module):
    def __init__(self, shift):
        super().__init__()
        self.shift, self.norm, self.given = shift, torch.nn.BatchNorm1d(3), []

    def forward(self, latents):
        self.given.append(latents)
        return self.norm(latents) + self.shift


def compare(models, reference, **options):
    return relfit.compare(models, reference, tests="rel-mmd", progress=False, **options)


def test_samples_that_are_not_needed_are_never_drawn_and_the_caller_is_left_alone(rng):
    networks = {"far": Recording(2), "a": Recording(0.2), "b": Recording(-0.2)}
    samplers = {name: relfit.Sampler(each, 450, latent_shape=3) for name, each in networks.items()}
    state = torch.get_rng_state()
    comparison = compare(samplers, rng.normal(size=(450, 3)), stop_early=True)
    assert [sum(map(len, each.given)) for each in networks.values()] == [100, 450, 450]
    assert (comparison.paired, comparison.warnings) == ("models", [])
    assert torch.equal(torch.cat(networks["a"].given), torch.cat(networks["b"].given))
    assert len(torch.cat(networks["a"].given).unique(dim=0)) == 450
    assert torch.equal(state, torch.get_rng_state())
    assert all(each.training and each.norm.num_batches_tracked == 0 for each in networks.values())


def test_only_samplers_that_are_paired_share_their_randomness():
    def first_latents(shapes, **options):
        networks = [Recording(shift) for shift in (0, 1, 0)]
        p, q, real = (relfit.Sampler(each, count, latent_shape=3) for each, count in zip(networks, shapes, strict=True))
        paired = compare({"p": p, "q": q}, real, **options).paired
        return paired, [float(each.given[0][0, 0]) for each in networks]

    paired, firsts = first_latents([30, 30, 30])
    assert (paired, len(set(firsts)), firsts[0]) == ("models", 2, firsts[1])
    assert first_latents([30, 30, 30], rng=1)[1][0] != firsts[0]
    paired, firsts = first_latents([30, 40, 30])
    assert (paired, len(set(firsts))) == (None, 3)
    assert len(set(first_latents([30, 30, 30], paired="all")[1])) == 1


def test_a_function_of_the_batch_size_gives_images_to_every_workflow():
    def sampler(brightness):
        return relfit.Sampler(lambda size: brightness * torch.rand(size, 3, 8, 8), 130, batch_size=64)

    options = {"extractor": "pixels:2", "progress": False}
    features = relfit.embed(sampler(1), **options)
    assert len(np.unique(features, axis=0)) == 130
    comparison = compare({"dim": sampler(0.7), "right": sampler(1)}, sampler(1), extractor="pixels:2", stop_early=True)
    assert (comparison.better, comparison.paired, comparison.reference.used) == ("right", None, 100)
    assert len(comparison.exhibits.strips["dim"]) == 12
    assert relfit.diagnose(sampler(0.7), sampler(1), **options).test.rejected
    assert relfit.score({"a": sampler(1)}, sampler(1), metrics="fid", **options)["a"]["fid"].value > 0


def test_the_first_samples_settle_the_range_for_the_later_ones(rng):
    calls = []

    def drifting(size):
        calls.append(size)
        return torch.rand(size, 3, 8, 8) - float(len(calls) > 1)

    models = {"drifting": relfit.Sampler(drifting, 400), "other": rng.random((400, 3, 8, 8))}
    with pytest.raises(relfit.InputError, match=r"drifting: pixel values span .* outside value_range \[0, 1\]"):
        compare(models, rng.random((400, 3, 8, 8)), extractor="pixels:2", stop_early=True)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (["folder", 100], {}, "needs a function"),
        ([torch.randn, 0], {}, "count must be"),
        ([torch.randn, 100], {"latent_shape": (3, 0.5)}, "latent_shape must be"),
        ([torch.nn.Identity(), 100], {}, "give the shape of its input"),
    ],
)
def test_a_bad_sampler_is_refused(arguments, options, message):
    with pytest.raises(relfit.InputError, match=message):
        relfit.Sampler(*arguments, **options)


def test_samplers_that_cannot_be_in_step_are_not_paired(rng):
    models = {str(size): relfit.Sampler(torch.neg, 50, latent_shape=2, batch_size=size) for size in (10, 20)}
    with pytest.raises(relfit.InputError, match="need the same latent_shape and batch_size"):
        compare(models, rng.normal(size=(50, 2)), paired="models")
