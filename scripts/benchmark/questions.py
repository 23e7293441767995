"""What realism, variety, repeats, ratings, prompts and training runs cost."""

import shutil
from functools import partial
from statistics import median

import numpy as np
import pandas as pd

import relfit
from feature_extractors import EmbedOptions, FeatureSet
from relfit.core.design import Design
from relfit.core.level import Level
from relfit.core.runs import Methods
from relfit.core.sets import Sets
from relfit.core.splits import Shuffle
from relfit.discrepancies.balls import count_in_balls
from relfit.discrepancies.standings import MeasureOptions
from relfit.exhibits.repeats import find_repeats
from relfit.workflows.loading import Loader, name_sources
from relfit.workflows.prompt_verdict import judge_following
from relfit.workflows.reference import Look, Reference
from scripts.benchmark.embedding import scratch_folder, unpacked
from scripts.benchmark.statistics import three_samples
from scripts.benchmark.timing import run_python, side_by_side
from scripts.datasets import required
from scripts.reporting import Study, print_table


def traits(study: Study) -> None:
    p, q, reference = three_samples(100_000, device=study.device)

    def measure(count: int, reference_count: int) -> None:
        samples = Sets({"p": p[:count], "q": q[:count]}, reference[:reference_count])
        count_in_balls(samples, Shuffle(0))
        find_repeats(samples.map(FeatureSet), samples, Level(0.05), Shuffle(0))

    sizes = [(10_000, 10_000), (100_000, 100_000), (1000, 10_000), (1000, 100_000)]
    whole = partial(relfit.compare, {"p": p[:10_000], "q": q[:10_000]}, reference[:10_000], progress=False)
    total, *times = side_by_side(whole, *(partial(measure, *each) for each in sizes))
    rows = [[f"{count:,}", f"{real:,}", f"{time:.2f} s"] for (count, real), time in zip(sizes, times, strict=True)]
    print_table("Realism, variety and repeats of two models", ["samples of each", "real rows", "time"], rows)
    print(f"\n`compare` takes {total:.1f} s at n = 10,000, and they add {times[0] / (total - times[0]):.0%}.")


def ratings(study: Study) -> None:
    small, count = ["-m", "relfit", "ratings", required(study.data.tifa, "--tifa"), "--column", "human"], 500_000
    torch_alone, answer = map(
        median, zip(*((run_python("-c", "import torch")[0], run_python(*small)[0]) for _ in range(5)), strict=True)
    )
    with scratch_folder() as scratch:
        columns = {
            "prompt": [f"a thing, number {row}" for row in range(count)] * 2,
            "model": np.repeat(["a", "b"], count),
        }
        pd.DataFrame(columns | {"score": np.random.default_rng(0).normal(size=2 * count)}).to_csv(scratch / "large.csv")
        large, _ = run_python("-m", "relfit", "ratings", scratch / "large.csv")
    row = [f"{each:.1f} s" for each in (torch_alone, answer, large)]
    print_table("`relfit ratings`, start-up included", ["importing torch", "the TIFA table", "a million rows"], [row])


def prompts(study: Study) -> None:
    """The reference has five captions an image, and each model one prompt."""
    with scratch_folder() as scratch:
        flickr = unpacked(required(study.data.flickr, "--flickr"), scratch / "flickr")
        files, table = sorted((flickr / "images").iterdir()), pd.read_csv(flickr / "captions.csv")
        folders = [scratch / name for name in ("real", "a", "b")]
        for number, file in enumerate(files[:1500]):
            folders[number % 3].mkdir(exist_ok=True)
            shutil.copy(file, folders[number % 3])
        is_real = table.image.isin([file.name for file in folders[0].iterdir()])
        table[is_real | ~table.image.duplicated()].to_csv(scratch / "captions.csv")
        command = ["-m", "relfit", "compare", *folders, "--extractor", "dinov2-small", "--device", study.device]
        cold, warm, prompted = (
            run_python(*command, *flags)[0] for flags in ([], [], ["--prompts-from", scratch / "captions.csv"])
        )
    row = [f"{cold:.0f} s", f"{prompted - warm:.0f} s", f"{(prompted - warm) / cold:.0%}"]
    print_table(
        "`relfit compare` with DINOv2-small, 500 images a set, cold cache",
        ["without prompts", "they add", "share"],
        [row],
    )

    def judge(count: int) -> None:
        texts, *images = np.random.default_rng(0).standard_normal((4, count, 384), np.float32)
        sources = name_sources({"a": images[0] + texts, "b": images[1] + texts}, images[2] + texts)
        loader = Loader(
            sources, EmbedOptions(progress=False), design=Design(prompts=dict.fromkeys(sources.named, texts))
        )
        judge_following(Look(loader.load(), Level(0.05), Reference(MeasureOptions(Shuffle(0)))), Methods())

    times = side_by_side(partial(judge, 4000), partial(judge, 40_000), rounds=1)
    print_table("The critic and its test", ["n = 4,000", "n = 40,000"], [[f"{each:.1f} s" for each in times]])


def runs(study: Study) -> None:
    rng, rows = np.random.default_rng(0), []
    with scratch_folder() as scratch:
        np.save(scratch / "real.npy", rng.standard_normal((2000, 384), np.float32))
        for count in (3, 12):
            for method in "ab":
                (scratch / method).mkdir(exist_ok=True)
                for seed in range(count):
                    np.save(scratch / method / f"{seed}.npy", rng.standard_normal((2000, 384), np.float32))
            seconds, peak = run_python(
                "-m", "relfit", "compare", scratch / "real.npy", scratch / "a", scratch / "b", "--runs"
            )
            features = (2 * count + 1) * 2000 * 384 * 4 / 1e6
            rows.append([count, f"{seconds:.0f} s", f"{features:.0f} MB", f"{peak - features:.0f} MB"])
    print_table(
        "`relfit compare --runs`, n = 2,000, d = 384",
        ["runs of each", "time", "features", "the rest of the peak"],
        rows,
    )
