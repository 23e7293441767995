"""Following prompts: false winners, false words, coverage and power, on captioned photographs.

A faithful model's image for a caption is that caption's own photograph. Where models share their prompts, it is another
photograph with like captions. A model ignores a prompt by giving a random photograph.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch

import relfit
from feature_extractors import Values
from relfit.core.inference import interval_of
from relfit.core.level import Level
from relfit.core.sets import Sets
from relfit.core.splits import Shuffle
from relfit.discrepancies.critics_ratings import CriticsRatings, Pairs
from relfit.exhibits.words import RatedRows, WordTest, confirmed_words, words_in
from relfit.stats.prompt_lists import widest_list_gap
from scripts.datasets import Captioned, required
from scripts.reporting import Rate, Study, print_table

Generator = np.random.Generator
SUBJECTS = {
    "snow": {"snow", "snowy", "snowboarder", "skier", "snowboard", "ski", "skiing"},
    "bikes": {"bike", "bicycle", "bikes", "biker", "bicyclist", "cyclist", "bmx", "motorcycle"},
    "beach": {"beach", "ocean", "sand", "shore", "waves"},
    "balls": {"ball", "soccer", "football", "basketball"},
    "streets": {"street", "city", "sidewalk"},
    "grass": {"grass", "grassy"},
    # The critic's one constant was chosen on those above, and not on these.
    "pools": {"pool", "swimming", "swims", "swim"},
    "mountains": {"mountain", "mountains", "rock", "cliff", "rocky"},
    "playgrounds": {"playground", "swing", "slide", "swinging"},
    "woods": {"woods", "forest", "tree", "trees"},
}


class Drawn(NamedTuple):
    features: np.ndarray
    prompts: Sequence[Values]
    is_ignored: np.ndarray
    prompt_rows: np.ndarray  # the photograph whose caption each prompt is


Problem = Callable[[Generator], dict[str, Drawn]]  # with the reference under "real"


@dataclass(frozen=True)
class Photographs:
    data: Captioned

    @cached_property
    def subjects(self) -> dict[str, np.ndarray]:
        return {name: self.data.about(words) for name, words in SUBJECTS.items()}

    @cached_property
    def alike(self) -> np.ndarray:
        """For each photograph, the hundred others whose captions are most like its own."""
        means = np.array([self.data.encode(own).mean(0) for own in self.data.captions])
        means /= np.linalg.norm(means, axis=1, keepdims=True)
        return np.argsort(-means @ means.T, axis=1)[:, 1:101]

    def chances(self, subject: str, share: float) -> np.ndarray:
        """With which each prompt is ignored, so that this `share` of all is. A rare subject is ignored wholly."""
        return self.subjects[subject] * share / self.subjects[subject].mean()

    def real(self, rows: np.ndarray) -> Drawn:
        return Drawn(
            self.data.features[rows], [self.data.captions[row] for row in rows], np.zeros(len(rows), bool), rows
        )

    def prompts(self, rows: np.ndarray, rng: Generator) -> list[Values]:
        return [(self.data.captions[row][int(rng.integers(len(self.data.captions[row])))],) for row in rows]

    def model(
        self, rows: np.ndarray, asked: np.ndarray, prompts: Sequence[Values], ignored: np.ndarray, rng: Generator
    ) -> Drawn:
        shown = np.where(ignored, rng.integers(len(self.alike), size=len(rows)), rows)
        return Drawn(self.data.features[shown], prompts, ignored, asked)

    def separate(
        self, rng: Generator, ignoring: Sequence[float | str], count: int = 1000, real: int = 1000, share: float = 0.04
    ) -> dict[str, Drawn]:
        """Each model ignores a share of its prompts at random, or that `share` of them on a subject."""
        reference, *parts, _ = np.split(rng.permutation(len(self.alike)), real + count * np.arange(3))
        sets = {"real": self.real(reference)}
        for name, rows, what in zip("pq", parts, ignoring, strict=True):
            chance = what if isinstance(what, float) else self.chances(what, share)[rows]
            sets[name] = self.model(rows, rows, self.prompts(rows, rng), rng.random(count) < chance, rng)
        return sets

    def shared(
        self,
        rng: Generator,
        ignoring: Sequence[float | str],
        count: int = 1000,
        images: int = 1,
        choices: Sequence[int] = (10, 10),
        share: float = 0.04,
    ) -> dict[str, Drawn]:
        """The prompts are the reference's captions. A model with more `choices` of photograph follows more loosely."""
        reference = rng.permutation(len(self.alike))[: max(count, 1000)]
        rows, candidates = reference[:count], self.alike[reference[:count]]
        others = np.take_along_axis(candidates, np.isin(candidates, reference).argsort(1, kind="stable"), 1)
        prompts, sets = (
            [each for each in self.prompts(rows, rng) for _ in range(images)],
            {"real": self.real(reference)},
        )
        for name, what, among in zip("pq", ignoring, choices, strict=True):
            chance = what if isinstance(what, float) else self.chances(what, share)[rows]
            picked = np.take_along_axis(others, rng.integers(among, size=(count, images)), 1).ravel()
            sets[name] = self.model(
                picked, rows.repeat(images), prompts, (rng.random(count) < chance).repeat(images), rng
            )
        return sets

    def on_two_subjects(
        self, rng: Generator, draw: Callable[..., dict[str, Drawn]], **options: int
    ) -> dict[str, Drawn]:
        pair = rng.permutation(list(SUBJECTS))[:2].tolist()
        return draw(rng, pair, share=min(0.04, *(self.subjects[each].mean() for each in pair)), **options)

    def judged(self, sets: Mapping[str, Drawn], rng: Generator) -> "Outcome":
        """What `compare` finds of following, without the time that its other parts take."""
        drawn = Sets({name: sets[name] for name in "pq"}, sets["real"], reference_name="real")
        groups = {name: each.prompt_rows for name, each in sets.items()}
        samples = drawn.map(lambda each: torch.from_numpy(each.features)).with_columns(groups=groups)
        pairs = {
            name: Pairs(
                samples.named[name],
                torch.from_numpy(self.data.encode([text for own in each.prompts for text in own])),
                torch.from_numpy(np.arange(len(each.prompts)).repeat(list(map(len, each.prompts)))),
            )
            for name, each in sets.items()
        }
        rated, level = CriticsRatings.of(samples, pairs, Shuffle(rng)), Level(0.05)
        p, q = (RatedRows(sets[name].prompts, rated.units[name], rated.ratings[name].numpy()) for name in "pq")
        gap = widest_list_gap({name: pairs[name] for name in "pq"}, rated.units, Shuffle(rng))
        if gap and gap.is_clear:
            return Outcome(rated, None, [], comparable=False)
        better = rated.measurement().compare("p", "q", level).better
        return Outcome(rated, better, confirmed_words(p, q, level), doubted=bool(gap and gap.pvalue <= level.alpha))


class Outcome(NamedTuple):
    rated: CriticsRatings
    better: str | None
    words: list[WordTest]
    comparable: bool = True
    doubted: bool = False  # whether a winner comes with a warning about the lists of prompts

    def following(self, name: str) -> float:
        return float(self.rated.following(name).value)


def _is_false(word: str, worse: Drawn) -> bool:
    """It is, unless the worse model has ignored a prompt with that word."""
    return not any(
        word in words_in(own) for own, ignored in zip(worse.prompts, worse.is_ignored, strict=True) if ignored
    )


def level(study: Study) -> None:
    photos = Photographs(study.data.captioned)
    # Ignoring a share of the prompts lowers following by that share, so the two ways can be made equally good.
    pilots = [photos.judged(photos.shared(rng, (0.0, 0.0), choices=(2, 40)), rng) for rng in study.trials(100, "pilot")]
    loss = 1 - float(
        np.mean([each.following("q") for each in pilots]) / np.mean([each.following("p") for each in pilots])
    )
    problems: dict[str, tuple[Problem, float | None]] = {  # with the true following, where it is known
        "separate prompts, 20% ignored": (partial(photos.separate, ignoring=(0.2, 0.2)), 0.8),
        "the same, with 200 real pairs": (partial(photos.separate, ignoring=(0.2, 0.2), real=200), 0.8),
        "the reference's prompts, 20% ignored": (partial(photos.shared, ignoring=(0.2, 0.2)), None),
        "250 of them, with four images each": (partial(photos.shared, ignoring=(0.2, 0.2), count=250, images=4), None),
        "one ignores some, and one follows all loosely": (
            partial(photos.shared, ignoring=(loss, 0.0), choices=(2, 40)),
            None,
        ),
        "up to 4% ignored on different subjects, separate prompts": (
            partial(photos.on_two_subjects, draw=photos.separate),
            None,
        ),
        "up to 4% ignored on different subjects, shared prompts": (
            partial(photos.on_two_subjects, draw=photos.shared),
            None,
        ),
    }

    def row(name: str, problem: Problem, truth: float | None) -> list[object]:
        winners, words, figures = [], [], []
        for rng in study.trials(1000, "prompts", name):
            found = photos.judged(sets := problem(rng), rng)
            worse = {each.word: sets["qp"[each.side]] for each in found.words}
            winners.append(found.better)
            words.append(any("subjects" not in name or _is_false(*each) for each in worse.items()))
            figures.append((found.following("p"), *interval_of(found.rated.following("p"), 0.05)))
        values, lows, highs = np.transpose(figures)
        truth = values.mean() if truth is None else truth
        return [name, Rate.of(winners), Rate.of(words), Rate.of((lows <= truth) & (truth <= highs))]

    print(f"To equal the loose one, the other ignores {loss:.1%} of its prompts.")
    headers = ["equally good models", "a winner", "a false word", "the interval covers"]
    print_table(
        "Following at α = 5%, n = 1,000, 1,000 trials", headers, (row(n, *each) for n, each in problems.items())
    )


def power(study: Study) -> None:
    photos = Photographs(study.data.captioned)

    def restyled(rng: Generator) -> dict[str, Drawn]:
        """The faithful model is shifted and shrunk, and the one that ignores its prompts is the data itself."""
        sets = photos.separate(rng, (1.0, 0.0))
        shift = 0.3 * photos.data.features.std(0) * rng.normal(size=photos.data.features.shape[1])
        name = "pq"[rng.integers(2)]
        return sets | {name: sets[name]._replace(features=(0.8 * sets[name].features + shift).astype("f4"))}

    def wins() -> Iterator[list[object]]:
        problems: dict[str, Problem] = {
            "3%, separate prompts": partial(photos.separate, ignoring=(0.03, 0.0)),
            "10%, separate prompts": partial(photos.separate, ignoring=(0.1, 0.0)),
            "10%, shared prompts": partial(photos.shared, ignoring=(0.1, 0.0)),
            "all, with either model in another style": restyled,
        }
        for name, problem in problems.items():
            found = [(sets := problem(rng), photos.judged(sets, rng)) for rng in study.trials(100, "power", name)]
            least = [sets["p"].is_ignored[each.rated.ratings["p"].argsort()[:12]] for sets, each in found]
            yield [name, *(Rate.of(each.better == side for _, each in found) for side in "qp"), f"{np.mean(least):.0%}"]

    def named() -> Iterator[list[object]]:
        for subject, words in SUBJECTS.items():
            cells = []
            for draw in (photos.separate, photos.shared):
                found = [photos.judged(draw(rng, (subject, 0.0), count=1300), rng) for rng in study.trials(20, subject)]
                cells.append(Rate.of(each.words and each.words[0].word in words for each in found))
            yield [subject, f"{photos.subjects[subject].mean():.1%}", *cells]

    headers = ["one model ignores", "the other wins", "it wins", "its least followed images that it ignored"]
    print_table("Power at n = 1,000, in 100 trials", headers, wins())
    headers = ["subject", "of the photographs", "separate prompts", "shared prompts"]
    print_table("4% of 1,300 prompts ignored on one subject: the first word names it, in 20 trials", headers, named())


def topics(study: Study) -> None:
    """Both models are real photographs with their own captions. A share of P's are on one subject."""
    photos = Photographs(study.data.captioned)

    def trial(count: int, share: float, rng: Generator) -> Outcome:
        order = rng.permutation(len(photos.alike))
        real, broad, rest = np.split(order, [1000, 1000 + count])
        subject = rng.choice([name for name, is_on in photos.subjects.items() if is_on[rest].sum() >= share * count])
        narrow = rest[photos.subjects[subject][rest]][: round(share * count)]
        mixed = np.concatenate([narrow, rng.permutation(np.setdiff1d(rest, narrow))])[:count]
        models = {
            name: photos.model(rows, rows, photos.prompts(rows, rng), np.zeros(count, bool), rng)
            for name, rows in zip("pq", (mixed, broad), strict=True)
        }
        return photos.judged({"real": photos.real(real), **models}, rng)

    def rows() -> Iterator[list[object]]:
        cells = [(20, 1), (20, 0.7), (20, 0.5), (100, 1), (100, 0.3), (100, 0.15), (400, 0.3), (400, 0.1), (400, 0)]
        for count, share in cells:
            found = [trial(count, share, rng) for rng in study.trials(200, "topics", count, share)]
            regardless = (each.rated.measurement().compare("p", "q", Level(0.05)).better for each in found)
            unwarned = (each.better and not each.doubted for each in found)
            outcomes = [(not each.comparable for each in found), (each.better for each in found), unwarned, regardless]
            yield [count, f"{share:.0%}", *map(Rate.of, outcomes)]

    headers = ["prompts", "of P's on one subject", "no verdict, with the cause", "a winner", "without a warning"]
    headers += ["a winner, were the prompts not checked"]
    print_table("Real photographs on different prompts, in 200 trials", headers, rows())


def real_models(study: Study) -> None:
    photographs, samples = (
        required(study.data.flickr, "--flickr"),
        required(study.data.text_to_image, "--text-to-image"),
    )
    for folder, names in {"drawbench": ("sd15", "sd21"), "parti": ("mini", "mega")}.items():
        tables = [photographs / "captions.csv", samples / folder / "prompts.csv"]
        models = {name: samples / folder / name for name in names}
        result = relfit.compare(models, photographs / "images", prompts=tables, extractor="dinov2-small", tests="mmd")
        print(f"\n### {folder}\n\n{result}", *result.warnings, sep="\n")
