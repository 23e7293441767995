"""Realism and variety on real models' samples, and what `compare` says when one model has collapsed."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

import relfit
from relfit.report import wording
from scripts.calibration.model_outputs import NETWORKS, Outputs, demo_images, slow_collapse
from scripts.calibration.repeats import collapsed, some
from scripts.datasets import digit_features
from scripts.reporting import Rate, Study, print_table


def _compare(models: Mapping[str, object], real: np.ndarray, **options: Any) -> relfit.Comparison:
    return relfit.compare(models, real, tests="rel-mmd", progress=False, **options)


def _figures(network: str, models: Mapping[str, object], real: np.ndarray) -> Iterator[list[object]]:
    found = _compare(models, real)
    for name in models:
        figures = (wording.with_interval(each, name) for each in found.traits.values())
        yield [name, network, *figures, f"{found.repeats[name].share:.0%}", found.repeats[name].rejected]


def real_models(study: Study) -> None:
    def rows() -> Iterator[list[object]]:
        for network in NETWORKS:
            photos = Outputs(study.data, network)
            real, held_out = np.split(photos.cifar(1200), [1000])
            yield from _figures(network, {"real images": held_out, **photos.samplers}, real)
        for network in NETWORKS[:2]:
            paintings = dict(Outputs(study.data, network).monet)
            real = paintings.pop("real")
            yield from _figures(network, paintings, real)
        digits, scales = study.data.digits.features[-2000:], (1.0, 0.8, 0.6, 0.4, 0.2)
        truncated = {f"LSGAN, latents × {scale}": digit_features(demo_images("late", 1000, scale)) for scale in scales}
        yield from _figures("mnist", truncated, digits)
        epochs = list(slow_collapse(study.data, 1000).items())
        yield from _figures("mnist", {name: digit_features(each) for name, each in [epochs[0], *epochs[2::3]]}, digits)

    print_table("Real models", ["samples", "network", "realism", "variety", "have a twin", "repeats itself"], rows())


def verdicts(study: Study) -> None:
    def rows() -> Iterator[list[object]]:
        for network in NETWORKS[:2]:
            photos = Outputs(study.data, network)
            real, diffusion = photos.cifar(1600), photos.stable_diffusion(600)
            found = [
                _compare({"gan": collapsed(photos, 200, 600, rng), "other": diffusion}, real, require="gan", rng=rng)
                for rng in study.trials(20, network, "collapsed")
            ]
            yield _outcomes("200 jittered photographs against Stable Diffusion", network, found)
            noise = photos.embed(np.random.default_rng(0).integers(256, size=(60, 32, 32, 3), dtype=np.uint8))
            for kind, junk in {
                "10% noise": noise,
                "10% blobs": photos.samplers["bits5"][:60],
                "no junk": noise[:0],
            }.items():
                found = []
                for rng in study.trials(20, network, kind):
                    spoiled = diffusion + 0.02 * diffusion.std(0) * rng.standard_normal(diffusion.shape, np.float32)
                    spoiled[rng.permutation(600)[: len(junk)]] = junk
                    models, options = {"copy": spoiled, "base": diffusion}, {"paired": True, "margin": 0.1, "rng": rng}
                    found.append(_compare(models, some(real, 1000, rng), require="copy", **options))
                yield _outcomes(f"Stable Diffusion with {kind}, paired, margin 0.1", network, found)

    headers = ["case", "network", "its distance passes", "it passes", "with no warning"]
    print_table("A gate on a faulty model", headers, rows())


def _outcomes(case: str, network: str, found: list[relfit.Comparison]) -> list[object]:
    gates = [each.gate for each in found if each.gate]
    passed = [gate.passed for gate in gates]
    unwarned = [not any("passes the gate, but" in text for text in each.warnings) for each in found]
    by_distance = Rate.of(gate.test.better == "q" for gate in gates)
    return [case, network, by_distance, Rate.of(passed), Rate.of(np.logical_and(passed, unwarned))]


def within_prompts(study: Study) -> None:
    def row(network: str, models: Mapping[str, object], real: np.ndarray, groups: object) -> Iterator[list[object]]:
        found = _compare(models, real, groups=groups)
        assert found.within_prompt is not None
        for name in models:
            spread, accused = wording.with_interval(found.within_prompt, name), found.prompt_repeats[name].rejected
            yield [name, network, spread, f"{found.within_prompt.pvalue:.2g}", accused]

    def rows() -> Iterator[list[object]]:
        for network in NETWORKS[:2]:
            photos = Outputs(study.data, network)
            parti = {name: each for name, each in photos.text_to_image.items() if name.startswith("parti")}
            yield from row(network, parti, photos.flickr(1000), r"^(\d+)_\d\.jpg")
            real, varied = np.split(photos.cifar(1120), [1000])
            models = {"one jittered image a prompt": np.concatenate(photos.jittered[:20]), "unrelated images": varied}
            yield from row(network, models, real, dict.fromkeys(models, np.arange(120) // 6))

    print_table("20 prompts", ["samples", "network", "spread", "p-value of the pair", "nearly the same"], rows())
