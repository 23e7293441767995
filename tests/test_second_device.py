"""Every public entry point gives on another device what it gives on the CPU, and never touches a GPU unasked."""

import inspect
from functools import cache, partial
from unittest import mock

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from torch.distributions import Normal

import relfit
from tests.helpers import noise_images
from tests.second_device import second_device

pytestmark = pytest.mark.usefixtures("short_searches")
DEVICES = ["cuda:1", "mps"]
GROUPS, LABELS = np.arange(160) // 2, np.arange(160) // 80
DESIGN = {"groups": {"p": GROUPS, "q": GROUPS}, "labels": dict.fromkeys(["p", "q", "reference"], LABELS)}


class Data:
    def __init__(self, device):
        self.device = device
        values = torch.randn(4, 160, 3, generator=torch.Generator().manual_seed(0)).to(device)
        self.p, self.q, self.real, self.other = values[0] + 1, values[1] + 0.2, values[2], values[3]
        self.sets, self.models = (self.p, self.q, self.real), {"p": self.p, "q": self.q}
        self.near, self.far = (
            Normal(torch.full((3,), mean).to(device), torch.ones(3).to(device)) for mean in (0.1, 1.0)
        )
        self.on_x = lambda x, y: -(y - 0.3 * x).square().sum(1) / 2
        self.options = {"device": device, "progress": False, "cache": False}
        self.images = [torch.tensor(noise_images(30, seed) // scale).to(device) for seed, scale in enumerate([2, 1, 1])]

    def network(self):
        network = torch.nn.Linear(3, 3)
        with torch.no_grad():
            network.weight.copy_(torch.eye(3))
            network.bias.fill_(0.5)
        return network.to(self.device)


def monitor(data):
    run = relfit.Monitor(data.real, latent_shape=3, **data.options)
    updates = [run.update(data.network()), run.update(data.q)]
    run.load_state_dict(run.state_dict())
    assert "[keep]" in run.to_html()
    return [[each.distance, each.realism, each.variety, each.amounts["kind 1"].value] for each in updates]


def collapse(data):
    """One model repeats 20 rows, and the other one row in each of its groups."""
    models = {
        "p": data.p[:20][np.random.default_rng(0).integers(20, size=160)] + data.other / 1000,
        "q": data.q[::2].repeat_interleave(2, 0),
    }
    groups = {"q": GROUPS, "reference": GROUPS}
    found = relfit.compare(models, data.real, groups=groups, tests="rel-mmd", **data.options)
    assert found.repeaters == ["p", "q"]
    return [*found.realism.values.values(), found.repeats["p"].distinct, found.within_prompt.values["q"]]


def metric(data):
    fit = relfit.RelativeFit(extractor="pixels:2").to(data.device)
    fit.update(*(images.cpu() for images in data.images))
    result = fit.compute()
    assert {value.device for value in result.values()} == {data.p.device}
    return float(result["statistic"])


def comparison(data, **options):
    result = relfit.compare(data.models, data.real, train=data.other, **data.options, **options)
    return [test.statistic for test in result.tests.values()] + [result.memorisation["p"].pvalue]


def sampled(data):
    models = {"p": relfit.Sampler(data.network(), 160, latent_shape=3), "q": data.q}
    return relfit.compare(models, data.real, stop_early=True, **data.options).tests["rel-mmd"].statistic


def plotted(data):
    criterion = relfit.rel_ume_criterion(*(each[:, :1] for each in data.sets))
    return relfit.plot_criterion(criterion, ax=Figure().subplots()).lines[0].get_ydata()


CALLS = {
    "compare_ratings": lambda d: relfit.compare_ratings({"p": d.p[:, 0], "q": d.q[:, 0]}).test.statistic,
    "rel_mmd": lambda d: [relfit.rel_mmd(*d.sets, **options).statistic for options in ({}, DESIGN, {"margin": 0.1})],
    "rel_kid": lambda d: relfit.rel_kid(*d.sets, paired="all").statistic,
    "rel_fid": lambda d: [relfit.rel_fid(*d.sets, **options).statistic for options in ({}, DESIGN)],
    "rel_ume": lambda d: [
        relfit.rel_ume(*d.sets, **options).statistic
        for options in ({"locations": 1}, {"optimize": False}, {"locations": d.other[:3].cpu()})
    ],
    "rank": lambda d: [
        relfit.rank(models, d.real).gaps["p"].statistic for models in (d.models, {"p": d.far, "q": d.near})
    ],
    "select_locations": lambda d: relfit.select_locations(*d.sets, d.other[:20], count=2).indices,
    "mmd_test": lambda d: relfit.mmd_test(d.q, d.real, n_resamples=99).pvalue,
    "ksd_test": lambda d: [
        relfit.ksd_test(d.near, d.real, n_resamples=99, **options).pvalue
        for options in ({}, {"bootstrap": "wild"}, {"linear": True})
    ],
    "Score": lambda d: [
        relfit.ksd_test(relfit.Score(each), d.real, n_resamples=99).pvalue for each in (-d.real, torch.neg)
    ],
    "fssd_test": lambda d: relfit.fssd_test(d.far, d.real, locations=1).statistic,
    "kcsd_test": lambda d: relfit.kcsd_test(d.on_x, d.other, d.real, n_resamples=99).pvalue,
    "fscd_test": lambda d: relfit.fscd_test(d.on_x, d.other, d.real, locations=1, n_resamples=99).statistic,
    "rel_ksd": lambda d: relfit.rel_ksd(d.far, d.near, d.real).statistic,
    "rel_fssd": lambda d: relfit.rel_fssd(d.far, d.near, d.real, locations=1).statistic,
    "rel_kcsd": lambda d: relfit.rel_kcsd(lambda x, y: 2 * d.on_x(x, y), d.on_x, d.other, d.real).statistic,
    "rel_ume_criterion": lambda d: relfit.rel_ume_criterion(*d.sets)(d.other[:2]),
    "rel_fssd_criterion": lambda d: relfit.rel_fssd_criterion(d.far, d.near, d.real)(np.ones((2, 3))),
    "fscd_criterion": lambda d: relfit.fscd_criterion(d.on_x, d.other, d.real)(d.other[:2]),
    "plot_criterion": plotted,
    **{
        name: lambda d, name=name: getattr(relfit, name)(d.p, d.real)
        for name in ("fid", "fid_infinity", "kid", "kid_with_stderr", "cmmd", "precision_recall")
    },
    "kid_subsets": lambda d: relfit.kid_subsets(d.p, d.real, subsets=3, subset_size=50),
    "vendi_score": lambda d: relfit.vendi_score(d.p),
    "inception_score": lambda d: relfit.inception_score(d.p),
    "Gaussian": lambda d: [
        relfit.Gaussian(width)(d.p[:2], d.q[:2]).tolist() for width in (d.p.std(), d.p.std(0), [d.p.std(), 2])
    ],
    "IMQ": lambda d: relfit.IMQ()(d.p[:5], d.q[:5]).tolist(),
    "Polynomial": lambda d: relfit.Polynomial()(d.p[:5], d.q[:5].cpu().numpy()).tolist(),
    "embed": lambda d: [
        relfit.embed(d.images[0], extractor=name, **d.options)[:, :10] for name in ("mnist", "pixels:4")
    ],
    "compare": lambda d: [comparison(d, **options) for options in ({}, DESIGN, {"stop_early": True})],
    "diagnose": lambda d: relfit.diagnose(d.q, d.real, train=d.other, **d.options).test.pvalue,
    "score": lambda d: [each.value for each in relfit.score(d.models, d.real, **d.options)["p"].values()],
    "Sampler": sampled,
    "Monitor": monitor,
    "track": lambda d: [each.distance for each in relfit.track({1: d.p, 2: d.q}, d.real, **d.options).checkpoints],
    "diff": lambda d: list(relfit.diff({"p": d.p, "q": d.q}, d.real, **d.options).means.values()),
    "collapse": collapse,
    "RelativeFit": metric,
}


@cache
def on_the_cpu(name):
    return CALLS[name](Data("cpu"))


@pytest.fixture(params=DEVICES)
def device(request):
    return request.param


@pytest.fixture
def machine(device):
    with second_device(device.partition(":")[0]) as imitation:
        yield imitation


def test_no_function_is_left_out():
    assert {name for name in relfit.__all__ if inspect.isfunction(getattr(relfit, name))} <= set(CALLS)


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.usefixtures("short_climbs")
def test_it_gives_the_same_result(name, device):
    expected = on_the_cpu(name)
    with second_device(device.partition(":")[0]) as machine:
        found = CALLS[name](Data(device))
    np.testing.assert_allclose(found, expected, rtol=2e-3, atol=1e-6)
    assert machine.used() == {"cuda:1" if device == "cuda:1" else "mps:0"}


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")
@pytest.mark.parametrize("name", CALLS)
@pytest.mark.usefixtures("short_climbs")
def test_a_real_gpu_gives_the_same_result(name):
    np.testing.assert_allclose(CALLS[name](Data("cuda:0")), on_the_cpu(name), rtol=2e-3, atol=1e-6)


def test_inception_runs_there(machine, device, inception_weights):
    embed = partial(relfit.embed, noise_images(1), extractor="inception:192", weights=inception_weights, cache=False)
    np.testing.assert_allclose(embed(device=device), embed(device="cpu"), rtol=1e-3, atol=1e-4)
    assert len(machine.used("conv2d")) == 1


def test_the_default_is_the_gpu_whatever_its_kind(machine):
    relfit.embed(noise_images(2), extractor="mnist", cache=False)
    assert machine.used("conv2d") == {f"{machine.kind}:0"}


@pytest.mark.parametrize("wrapped", ["distribution", "module", "closure"])
def test_a_density_on_the_device_takes_numpy_data(wrapped, machine, device):
    data = Data(device)
    energy, points = data.network(), data.real.cpu().double().numpy()
    model = {
        "distribution": data.near,
        "module": relfit.Score(energy),
        "closure": lambda x: -energy(x).square().sum(1) / 2,
    }[wrapped]
    expected = relfit.ksd_test(model, data.real, n_resamples=99).statistic
    assert relfit.ksd_test(model, points, n_resamples=99).statistic == pytest.approx(expected, rel=1e-4)


def test_stein_tests_run_in_deterministic_mode():
    with second_device("cuda"):
        data = Data("cuda:1")
        torch._C._set_deterministic_algorithms(True)  # the public setter would import the compiler
        try:
            assert relfit.ksd_test(data.far, data.real, bootstrap="wild", n_resamples=99).rejected
        finally:
            torch._C._set_deterministic_algorithms(False)


def test_more_resamples_take_no_more_waits():
    def waits(resamples):
        with second_device("cuda") as machine:
            data = Data("cuda:1")
            relfit.mmd_test(data.p, data.q, n_resamples=resamples)
        return machine.waits

    assert waits(500) == waits(50)


class Holder:
    """Hides a network, as a pipeline or a dict of models may."""

    def __init__(self, network):
        self.networks = {"only": network}

    def run(self, values):
        return self.networks["only"](values)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float64])
def test_a_function_gets_its_input_where_its_model_is(dtype):
    with second_device("cuda") as machine:
        data = Data("cuda:1")
        network, real = data.network().to(dtype), data.real.cpu()
        run = relfit.Monitor(real, latent_shape=3, device="cpu")
        expected = run.update(network).distance
        assert run.update(partial(lambda module, latents: module(latents), network)).distance == expected
        assert run.update(lambda latents: network(latents)).distance == expected
        features = relfit.embed(noise_images(2), extractor=lambda images: network(images.mean((2, 3))))
    assert features.shape == (2, 3)
    assert machine.used("linear") >= {"cuda:1"}


def test_a_function_whose_model_cannot_be_found_is_told_of_the_option():
    with second_device("cuda"):
        data = Data("cuda:1")
        hidden = Holder(data.network())
        with pytest.raises(relfit.InputError, match=r"sampling function failed on input in float32 on cuda:0.*device="):
            relfit.Monitor(data.real, latent_shape=3).update(hidden.run)
        with pytest.raises(relfit.InputError, match=r"extractor failed.*device="):
            relfit.embed(noise_images(2), extractor=lambda images: hidden.run(images.mean((2, 3))))
        assert relfit.Monitor(data.real, latent_shape=3, device="cuda:1").update(hidden.run).status == "first"


@pytest.mark.parametrize("extractor", ["mnist", "module"])
def test_the_metrics_extractor_follows_it(extractor):
    with second_device("cuda") as machine:
        network = torch.nn.Conv2d(3, 4, 8)
        fit = relfit.RelativeFit(extractor=network if extractor == "module" else extractor).to("cuda:1")
        fit.update(*Data("cpu").images)
        assert fit.compute()["pvalue"].device == torch.device("cuda:1")
    assert machine.used() == machine.used("conv2d") == {"cuda:1"}
    assert list(fit.state_dict()) == []


def test_the_callback_samples_and_logs_on_the_modules_device(machine, device):
    data, logged = Data(device), {}
    module = data.network()
    module.device, module.log = data.p.device, lambda key, value, **options: logged.update({key: value.device})
    callback = relfit.RelfitCallback(data.real.cpu(), latent_shape=3, sample=lambda own, latents: own(latents))
    trainer = mock.Mock(callbacks=[callback], enable_validation=False, current_epoch=0, global_step=1)
    trainer.strategy.root_device = data.p.device
    callback.setup(trainer, module, "fit")
    callback.on_train_epoch_end(trainer, module)
    assert (logged["relfit/distance"], machine.used()) == (data.p.device, {str(data.p.device)})


@pytest.mark.parametrize("command", ["compare", "diagnose", "score", "fid", "embed"])
def test_the_commands_run_there(command, machine, device, cli, tmp_path):
    paths = [tmp_path / f"{seed}.npy" for seed in range(3)]
    for seed, path in enumerate(paths):
        np.save(path, noise_images(30, seed))
    arguments = {"compare": paths, "embed": [paths[0], "-o", tmp_path / "features.npz"]}.get(command, paths[:2])
    assert cli(command, *arguments, "--extractor", "mnist", "--device", device).out
    assert machine.used() == machine.used("conv2d") == {str(machine.resolve(device))}
