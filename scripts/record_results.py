"""Record what every public test and workflow returns on seeded problems, to show that a change moves no result.

Run it before the change to write the file, and after it with --check. It uses only public names.
"""

import argparse
import json
import math
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

import relfit

Cases = Iterator[tuple[str, Callable[[], Any]]]
COUNT = 480
TOLERANCE = 1e-6

_rng = np.random.default_rng(0)
CLASSES, PROMPTS = np.arange(COUNT) // 4 % 3, np.arange(COUNT) // 4
_shared = 2.0 * np.eye(4)[CLASSES] + 0.6 * _rng.normal(size=(COUNT // 4, 4))[PROMPTS] + _rng.normal(size=(COUNT, 4))
REAL, TRAIN, P, Q, FAR = 0.7 * _shared + 0.7 * _rng.normal(size=(5, COUNT, 4))
P, Q, FAR, TRAIN = P + 0.35, 1.1 * Q + 0.2, FAR + 2, TRAIN + 0.01
P[:40], FAR[:60] = P[:40] + 5, TRAIN[:60] + 0.01
MOMENTS = {"mu": REAL.mean(0), "sigma": np.cov(REAL.T)}


def designs(*models: str) -> Iterator[tuple[str, dict[str, Any]]]:
    groups = {
        "none": None,
        "shared": dict.fromkeys(models, PROMPTS),
        "own": {name: PROMPTS + 1000 * index for index, name in enumerate(models)},
        "all": dict.fromkeys([*models, "reference"], PROMPTS),
        "reference": {"reference": PROMPTS},
    }
    for paired, grouped, labelled in product([None, "models", "all"], groups, [False, True]):
        labels = dict.fromkeys([*models, "reference"], CLASSES) if labelled else None
        yield f"{paired} {grouped} {labelled}", {"paired": paired, "groups": groups[grouped], "labels": labels}


def sample_tests() -> Cases:
    tests: dict[str, Callable[..., Any]] = {
        "mmd": relfit.rel_mmd,
        "kid": relfit.rel_kid,
        "fid": relfit.rel_fid,
        "biased fid": partial(relfit.rel_fid, debias=False),
        "optimised ume": partial(relfit.rel_ume, locations=2),
        "given ume": partial(relfit.rel_ume, locations=np.eye(4)),
        "random ume": partial(relfit.rel_ume, locations=10, optimize=False),
    }
    for name, test in tests.items():
        for (design, options), margin in product(designs("p", "q"), [None, 0.2]):
            side = "greater" if margin else "two-sided"
            yield f"{name} {design} {margin}", partial(test, P, Q, REAL, margin=margin, alternative=side, **options)
        yield f"{name} unequal", partial(test, P[::5], Q, REAL[:300], alternative="less", alpha=0.1)
    yield "fid of moments", partial(relfit.rel_fid, P, Q, MOMENTS)
    yield "two samples", partial(relfit.mmd_test, Q, REAL)
    yield "locations", partial(relfit.select_locations, P, Q, REAL, TRAIN[:50], count=3)
    yield "ume criterion", lambda: relfit.rel_ume_criterion(P, Q, REAL, paired="models")(TRAIN[:5]).tolist()
    yield "kid with its error", partial(relfit.kid_with_stderr, P, REAL)
    for metric, (design, options) in product(["mmd", "kid", "fid", "ume"], designs("p", "q", "far")):
        models = {"p": P, "q": Q, "far": FAR}
        yield f"rank {metric} {design}", partial(relfit.rank, models, REAL, metric=metric, margin=0.5, **options)


def density_tests() -> Cases:
    p, q = (relfit.Score(lambda at, mean=mean: mean - at) for mean in (0.1, 0.4))
    on_x = [relfit.Score(lambda x, y, slope=slope: slope * x - y) for slope in (0.2, 0.6)]
    yield from ((test.__name__, partial(test, p, REAL)) for test in (relfit.ksd_test, relfit.fssd_test))
    yield from ((test.__name__, partial(test, p, q, REAL)) for test in (relfit.rel_ksd, relfit.rel_fssd))
    yield from ((test.__name__, partial(test, on_x[0], Q, REAL)) for test in (relfit.kcsd_test, relfit.fscd_test))
    yield "rel_kcsd", partial(relfit.rel_kcsd, on_x[0], on_x[1], Q, REAL)
    for metric in ("ksd", "fssd"):
        yield f"rank {metric}", partial(relfit.rank, {"p": p, "q": q}, REAL, metric=metric)


def monitored(**options: Any) -> list[dict[str, Any]]:
    monitor = relfit.Monitor(REAL, progress=False, **options)
    for samples in (FAR, P, Q, Q[::-1].copy(), P):
        monitor.update(samples)
    return monitor.history


def with_moments(function: Callable[..., Any]) -> Any:
    with TemporaryDirectory() as folder:
        np.savez(path := Path(folder, "real.npz"), mu=MOMENTS["mu"], sigma=MOMENTS["sigma"])
        return function({"p": P, "q": Q}, path, progress=False)


def workflows() -> Cases:
    questions: list[dict[str, Any]] = [{}, {"require": "q", "margin": 0.3}, {"margin": 0.3}, {"require": "p"}]
    for models in ({"p": P, "q": Q}, {"far": FAR, "p": 0.9 * Q + 0.2, "q": Q}):
        for (number, (design, options)), early in product(enumerate(designs(*models)), [False, True]):
            options = options | questions[number % 4] | {"stop_early": early, "progress": False}
            train = None if "reference" in (options["groups"] or ()) or number % 3 else TRAIN
            yield (
                f"compare {len(models)} {design} {early}",
                partial(relfit.compare, models, REAL, train=train, **options),
            )
    for design, options in designs("model"):
        if options.pop("paired") is None:
            yield f"diagnose {design}", partial(relfit.diagnose, P, REAL, progress=False, **options)
    yield "diagnose a copier", partial(relfit.diagnose, FAR, REAL, train=TRAIN, progress=False)
    for metric, (design, options) in product(["mmd", "kid"], designs("samples")):
        if options["paired"] != "all":
            options = options | {"metric": metric, "paired": bool(options["paired"])}
            yield f"monitor {metric} {design}", partial(monitored, **options)
    yield "score", partial(relfit.score, {"p": P, "q": Q}, REAL, progress=False)
    for function in (relfit.compare, relfit.score):
        yield f"{function.__name__} with moments", partial(with_moments, function)


def prompts_and_runs() -> Cases:
    rng = np.random.default_rng(1)
    asked = rng.normal(size=(COUNT, 4))
    real, near, loose, deaf = (weight * asked + rng.normal(size=asked.shape) for weight in (1, 0.95, 0.6, 0))
    methods = {"p": relfit.Runs([loose, deaf, loose + 1]), "q": relfit.Runs([near, near + 0.2])}
    problems: dict[str, dict[str, Any]] = {
        "two": {"p": loose + 0.3, "q": near},
        "split": {"p": 1.4 * deaf, "q": near + 1},
        "runs": methods,
        "runs and a fixed model": methods | {"far": FAR},
    }
    questions: list[dict[str, Any]] = [{}, {"require": "q"}, {"require": "p"}, {"require": "q", "margin": 0.3}]
    for (name, models), question, prompted in product(problems.items(), [*questions, {"margin": 0.3}], [False, True]):
        prompts = dict.fromkeys([*models, "reference"], asked) if prompted else None
        options = question | {"prompts": prompts, "train": None if "margin" in question else near + 0.01}
        yield f"{name} {question} {prompted}", partial(relfit.compare, models, real, progress=False, **options)
    for question in questions:
        blind = dict.fromkeys([*"pq", "reference"], asked) | {"reference": asked[::-1]}
        yield f"blind {question}", partial(relfit.compare, methods, real, prompts=blind, progress=False, **question)
    for design, options in designs("p", "q"):
        yield f"rank runs {design}", partial(relfit.rank, methods, real, margin=0.5, **options)
    prompts = dict.fromkeys(["model", "reference"], asked)
    yield "diagnose with prompts", partial(relfit.diagnose, loose, real, prompts=prompts, progress=False)


def ratings() -> Cases:
    kinds = {"real": lambda x: x, "marks": np.round, "passes": lambda x: 1.0 * (x > 1), "skewed": np.exp}
    questions: list[dict[str, Any]] = [{}, {"require": "q"}, {"require": "p", "margin": 0.3}, {"margin": 0.5}]
    for (kind, rate), question, paired, count in product(kinds.items(), questions, [False, True], [2, 3]):
        models = {name: rate(each[60:140, 0]) for name, each in list({"p": P, "q": Q, "far": FAR}.items())[:count]}
        options = question | {"paired": paired, "higher_is_better": count == 2}
        yield f"ratings {kind} {question} {paired} {count}", partial(relfit.compare_ratings, models, **options)


def flattened(value: Any, path: str) -> Iterator[tuple[str, Any]]:
    if hasattr(value, "to_html"):
        yield f"{path}/text", str(value)
    value = value.to_dict() if hasattr(value, "to_dict") else value
    if not isinstance(value, dict | list | tuple):
        yield path, value
        return
    for key, item in value.items() if isinstance(value, dict) else enumerate(value):
        yield from flattened(item, f"{path}/{key}")


def record() -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name, run in (*sample_tests(), *density_tests(), *workflows(), *prompts_and_runs(), *ratings()):
        try:
            found.update(flattened(run(), name))
        except relfit.InputError as error:
            found[name] = str(error)
    return found


def is_same(before: Any, after: Any) -> bool:
    if isinstance(before, float) and isinstance(after, float):
        return math.isclose(before, after, rel_tol=TOLERANCE)
    return bool(before == after)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("--check", action="store_true", help="compare with the file, rather than write it")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", relfit.InputWarning)
    now = record()
    if not arguments.check:
        arguments.file.write_text(json.dumps(now, indent=0))
        return
    before = json.loads(arguments.file.read_text())
    changed = [key for key in before | now if not is_same(before.get(key, "absent"), now.get(key, "absent"))]
    for key in changed:
        print(f"{key}: {before.get(key, 'absent')!r} became {now.get(key, 'absent')!r}")
    print(f"{len(changed):,} of {len(before):,} values changed.")
    raise SystemExit(bool(changed))


if __name__ == "__main__":
    main()
