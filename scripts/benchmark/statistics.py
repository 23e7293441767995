"""From features to results."""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

import relfit
from feature_extractors.feature_set import FeatureSet
from relfit.core.arrays import as_samples
from relfit.core.design import Design
from relfit.core.design_search import DesignSearch
from relfit.core.entrance import two_models
from relfit.core.estimate import merged_pairs
from relfit.core.level import Level
from relfit.core.sets import Samples, Sets
from relfit.core.splits import Shuffle
from relfit.discrepancies import frechet, ume
from relfit.exhibits.reference_copies import find_reference_copies, share_among_real
from relfit.exhibits.single_model import search_models
from relfit.locations.selection import Candidates
from scripts import peers
from scripts.benchmark.embedding import scratch_folder
from scripts.benchmark.timing import print_ratios, run_python, side_by_side
from scripts.reporting import Study, print_table

WIDTH = 2048


def three_samples(count: int, width: int = WIDTH, device: str = "cpu") -> list[Tensor]:
    """Non-negative float32 features with a few dominant directions, as a network's have."""
    rng = torch.Generator().manual_seed(0)
    mixing = torch.randn(32, width, generator=rng) / 8
    return [
        torch.randn(count, width, generator=rng)
        .mul_(0.5)
        .addmm_(torch.randn(count, 32, generator=rng) + shift, mixing)
        .relu_()
        .to(device)
        for shift in (0.2, 0.1, 0)
    ]


def faulty_samples(count: int, width: int = WIDTH, device: str = "cpu") -> list[Tensor]:
    """The data have 40 kinds. Each model lacks some, makes too few of others, and invents one."""
    rng = torch.Generator().manual_seed(0)
    mixing, centres = torch.randn(32, width, generator=rng) / 8, torch.randn(42, 32, generator=rng)
    weights = torch.ones(3, 42)
    weights[:, 40:] = torch.tensor([[3, 0], [0, 1], [0, 0]])
    weights[0, :6], weights[1, 6:9] = torch.linspace(0, 0.7, 6), torch.linspace(0, 0.7, 3)

    def sample(chances: Tensor) -> Tensor:
        kinds = centres[torch.multinomial(chances, count, replacement=True, generator=rng)]
        noise = torch.randn(count, width, generator=rng).mul_(0.5)
        return noise.addmm_(kinds + 0.7 * torch.randn(count, 32, generator=rng), mixing).relu_().to(device)

    return list(map(sample, weights))


def fid_from_moments(study: Study) -> None:
    from torch_fidelity.metric_fid import fid_features_to_statistics, fid_statistics_to_metric

    a, b = (fid_features_to_statistics(sample.double()) for sample in three_samples(5000)[1:])

    def ours() -> float:
        return float(
            frechet.distance(
                *(frechet.Moments(torch.from_numpy(s["mu"]), torch.from_numpy(s["sigma"])) for s in (a, b))
            )
        )

    def torch_fidelity() -> float:
        return fid_statistics_to_metric(a, b, False)["frechet_inception_distance"]

    np.testing.assert_allclose(ours(), torch_fidelity(), rtol=1e-8)
    pytorch_fid = partial(peers.pytorch_fid_distance, a["mu"], a["sigma"], b["mu"], b["sigma"])
    own, first, second = side_by_side(ours, pytorch_fid, torch_fidelity)
    print_ratios("FID from moments", [("pytorch-fid", own, first), ("torch-fidelity", own, second)])


def relative_tests(study: Study) -> None:
    p, q, reference = three_samples(4000, device=study.device)
    at_random = partial(relfit.rel_ume, locations=40, optimize=False)
    mmd, products, ume_time = side_by_side(
        lambda: relfit.rel_mmd(p, q, reference),
        lambda: (p @ q.T, p @ reference.T, q @ reference.T),
        lambda: at_random(p, q, reference),
        rounds=7,
    )
    print_ratios("Rel-MMD with its variance, n = 4,000", [("three float32 n × n × d products", mmd, products)])
    print_ratios("Rel-UME, J = 40, n = 4,000", [("our Rel-MMD", ume_time, mmd)])

    rows = []
    for count in (10_000, 100_000, 1_000_000):
        (seconds,) = side_by_side(partial(at_random, *three_samples(count, 64, study.device)))
        rows.append([f"{count:,}", f"{seconds:.3g} s", f"{seconds / count * 1e6:.1f} µs"])
    print_table("Rel-UME, J = 40, d = 64", ["n", "time", "a row"], rows)


def linear_time(study: Study) -> None:
    p, q, reference = three_samples(50_000, 768, study.device)
    errors = {}

    def ranked(metric: str) -> None:
        errors[metric] = relfit.rank({"p": p, "q": q}, reference, metric=metric).gaps["p"].stderr

    whitened, mmd = side_by_side(partial(ranked, "ume"), partial(ranked, "mmd"), rounds=1)
    print_ratios("Rel-UME as `compare` and `rank` run it, n = 50,000, d = 768", [("our Rel-MMD", whitened, mmd)])
    print(f"\nIts standard error is {errors['ume'] / errors['mmd']:.2f} times Rel-MMD's.")


def greedy_selection(study: Study) -> None:
    """Both search all 1,000 candidates at every step, with one bandwidth."""
    samples, pool = three_samples(2000), three_samples(1000)[2] + 0.01
    kernel = relfit.Gaussian().fitted(*samples)
    sets = Sets({"p": samples[0], "q": samples[1]}, samples[2])

    def columns_at(locations: Tensor) -> Samples:
        return sets.map(lambda sample: kernel.columns(sample, locations))

    def criterion(columns: Samples) -> float:
        p, q = ume.estimates(columns).values()
        return float((p.value - q.value) / sum(t.rows.var() / len(t.rows) for t in merged_pairs(p - q)) ** 0.5)

    def ours() -> list[int]:
        return Candidates.of(columns_at(pool)).choose(10, 1, shortlist=None)

    def from_features() -> None:
        for step in range(10):
            for candidate in range(0, len(pool), 20):
                criterion(columns_at(pool[[*chosen[:step], candidate]]))

    def stored_at(columns: Samples, indices: list[int]) -> Samples:
        return columns.map(lambda each: each[:, indices])

    def from_stored_columns() -> None:
        columns = columns_at(pool)
        for step in range(10):
            others = set(range(len(pool))) - set(chosen[:step])
            best = max(others, key=lambda candidate: criterion(stored_at(columns, [*chosen[:step], candidate])))
            np.testing.assert_equal(best, chosen[step])

    chosen = ours()
    own, sampled, stored = side_by_side(ours, from_features, from_stored_columns, rounds=2)
    rows = [
        ("recomputing the criterion (timed on every 20th candidate, × 20)", own, 20 * sampled),
        ("the same, but with the kernel columns stored", own, stored),
    ]
    print_ratios("Greedy selection, 10 of 1,000 candidates, n = 2,000", rows)


def whole_comparison(study: Study) -> None:
    from torch_fidelity.metric_fid import fid_features_to_statistics, fid_statistics_to_metric
    from torch_fidelity.metric_kid import kid_features_to_metric

    p, q, reference = faulty_samples(10_000, device=study.device)

    def torch_fidelity() -> None:
        real = fid_features_to_statistics(reference.cpu())  # it has no other device for these
        for model in (p.cpu(), q.cpu()):
            fid_statistics_to_metric(fid_features_to_statistics(model), real, False)
            kid_features_to_metric(model, reference.cpu(), verbose=False)

    samples = two_models(p, q, reference, None)
    ours, theirs, findings = side_by_side(
        lambda: relfit.compare({"p": p, "q": q}, reference, progress=False),
        torch_fidelity,
        lambda: search_models(samples.map(FeatureSet), samples, Level(0.05), Shuffle(0)),
        rounds=3,
    )
    title = "`compare` with all its parts, on features with faults, n = 10,000"
    print_ratios(title, [("torch-fidelity's FID and KID", ours, theirs)])
    print(f"\nThe findings take {findings:.2g} s, and so add {findings / (ours - findings):.0%} to the rest.")


def design_search(study: Study) -> None:
    cells = []
    for width in (384, WIDTH):
        p, q, reference = faulty_samples(10_000, width, study.device)
        samples = two_models(p, q, reference, None)
        whole = partial(relfit.compare, {"p": p, "q": q}, reference, progress=False)
        total, *parts = side_by_side(whole, partial(_find_design, samples), partial(_find_copies, samples), rounds=1)
        cells.append([width, f"{total:.1f} s", *(f"{part / (total - sum(parts)):.1%}" for part in parts)])
    print_table("What the searches add to `compare`, n = 10,000", ["features", "in all", "design", "copies"], cells)


def _find_design(samples: Samples) -> None:
    DesignSearch(Design()).arrange(samples.map(FeatureSet), samples)


def _find_copies(samples: Samples) -> None:
    expected = share_among_real(samples, Shuffle(0))
    find_reference_copies(samples.map(FeatureSet), samples, expected, Level(0.05), Shuffle(0))


def many_models(study: Study) -> None:
    real, *five = np.random.default_rng(0).normal(size=(6, 200, 16))

    def compare(count: int) -> None:
        noise = 0.01 * np.random.default_rng(1).normal(size=(count, 200, 16))
        models = {f"m{each}": five[each % 5] + 0.2 + 0.1 * (each % 5) + noise[each] for each in range(count)}
        relfit.compare(models, real, progress=False)

    few, many = side_by_side(partial(compare, 5), partial(compare, 50))
    cells = [f"{few:.2f} s", f"{many:.1f} s", f"{many / few:.1f}"]
    print_table("`compare` with 200 rows of 16 features in each set", ["5 models", "50", "ratio"], [cells])


def many_rows(study: Study) -> None:
    p, q, real = faulty_samples(50_000, 64, study.device)
    cells = []
    for model, reference in [(p, real), (real[::2], real[1::2])]:
        samples = two_models(model, q, reference, None).of_models(["p"])
        search = partial(search_models, samples.map(FeatureSet), samples, Level(0.05), Shuffle(0))
        cells.append([f"{len(model) + len(reference):,}", model is p, f"{side_by_side(search, rounds=1)[0]:.1f} s"])
    print_table("The findings of one model", ["rows in both sets", "it has faults", "time"], cells)


def growing_reference(study: Study) -> None:
    p, q, reference = three_samples(100_000, device=study.device)
    models = {"p": p[:1000].clone(), "q": q[:1000].clone()}
    del p, q
    runs = (partial(relfit.compare, models, reference[:count], progress=False) for count in (10_000, 100_000))
    small, large = side_by_side(*runs, rounds=2)
    cells = [f"{small:.1f} s", f"{large:.1f} s", f"{large / small:.1f}"]
    print_table("`compare` with 1,000 rows a model", ["10,000 real rows", "100,000", "ratio"], [cells])


def scoring(study: Study) -> None:
    p, _, reference = as_samples(dict(zip("pqr", three_samples(10_000, device=study.device), strict=True)))

    def afresh() -> None:
        real = frechet.SampleMoments(reference)
        for size in np.linspace(5000, len(p), 15).astype(int):
            frechet.distance(frechet.SampleMoments(p[torch.randperm(len(p))[:size]]), real)

    nested, plain, whole = side_by_side(
        partial(relfit.fid_infinity, p, reference),
        afresh,
        partial(relfit.score, {"p": p}, reference, progress=False),
        rounds=2,
    )
    print_ratios("FID∞, n = 10,000", [("a new covariance for each subset", nested, plain)])
    print(f"\n`score` takes {whole:.0f} s for one model, with its baseline.")


def stein(study: Study) -> None:
    count, width, resamples, bandwidth = 2000, 50, 500, 10.0
    rng = np.random.default_rng(0)
    x = rng.normal(0.05, 1, (count, width))

    def ours() -> float:
        return relfit.ksd_test(
            relfit.Score(-x), x, kernel=relfit.Gaussian(bandwidth), n_resamples=resamples
        ).discrepancy

    def plain_loops() -> float:
        squared, drift = np.zeros((2, count, count))
        for column, scores in zip(x.T, -x.T, strict=True):
            gaps = column[:, None] - column
            squared += gaps**2
            drift += (scores[:, None] - scores) * gaps
        stein_kernel = np.exp(-squared / 2 / bandwidth**2) * (
            x @ x.T + (drift + width - squared / bandwidth**2) / bandwidth**2
        )
        np.fill_diagonal(stein_kernel, 0)
        for weights in rng.multinomial(count, np.full(count, 1 / count), resamples) - 1.0:
            weights @ stein_kernel @ weights
        return stein_kernel.sum() / (count * (count - 1))

    np.testing.assert_allclose(ours(), plain_loops(), rtol=1e-9)
    own, plain = side_by_side(ours, plain_loops, rounds=5)
    print_ratios("KSD, n = 2,000, d = 50, 500 resamples", [("NumPy loops over dimensions and resamples", own, plain)])


def memory(study: Study) -> None:
    ksd = "import relfit, torch; relfit.ksd_test(relfit.Score(torch.neg), torch.randn(50_000, 50), n_resamples=500)"
    with scratch_folder() as scratch:
        paths = [scratch / f"{name}.npy" for name in ("reference", "p", "q")]
        for path, sample in zip(paths, reversed(three_samples(50_000)), strict=True):
            np.save(path, sample.numpy())
        runs = {
            "`import torch` alone": run_python("-c", "import torch"),
            "KSD, d = 50, 500 resamples": run_python("-c", ksd),
            "`relfit compare --report` on features": run_python(
                "-m", "relfit", "compare", *paths, "--report", scratch / "r.html", "--device", study.device
            ),
        }
    rows = ([name, f"{seconds:.0f} s", f"{peak / 1000:.2f} GB"] for name, (seconds, peak) in runs.items())
    print_table("Whole processes at n = 50,000", ["", "time", "peak memory"], rows)


def copies(study: Study) -> None:
    held_out, model, train = three_samples(1_002_000, 384)[2].split([1000, 1000, 1_000_000])
    options: dict[str, Any] = {"device": study.device, "progress": False}
    runs = (partial(relfit.diagnose, model, held_out, train=train[:count], **options) for count in (100_000, 1_000_000))
    small, large = side_by_side(*runs, rounds=2)
    with scratch_folder() as scratch:
        paths = [scratch / f"{name}.npy" for name in ("held-out", "model", "train")]
        for path, rows in zip(paths, (held_out, model, train), strict=True):
            np.save(path, rows.numpy())
        _, peak = run_python("-m", "relfit", "diagnose", *paths[:2], "--train", paths[2], "--device", study.device)
    cells = [f"{small:.1f} s", f"{large:.1f} s", f"{large / small:.1f}", f"{peak / 1000:.2f} GB"]
    title = "`diagnose` with a training set, 1,000 held-out rows and 1,000 samples, d = 384"
    print_table(title, ["100,000 training rows", "1,000,000", "ratio", "the command's peak memory"], [cells])
