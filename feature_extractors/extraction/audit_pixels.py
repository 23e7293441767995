"""Warnings about sets whose images were read or stored differently: in range, compression or size."""

from collections import Counter
from collections.abc import Iterator, Mapping

import numpy as np

from feature_extractors.errors import Caveat
from feature_extractors.feature_set import FeatureSet
from feature_extractors.images.decode import describe
from feature_extractors.images.pixel_values import format_range

_LOW_CONTRAST = 0.55  # of another set's; a range that is twice too wide gives 0.5
_BRIGHTNESS_GAP = 100
_NEARLY_BLACK = 32
_BEYOND_CHANCE = 3.5  # standard errors


def tone_warnings(sets: Mapping[str, FeatureSet], reference: str | None) -> Iterator[str]:
    tones = {name: each.tone for name, each in sets.items() if each.tone}
    spans, means = [tone.white - tone.black for tone in tones.values()], [tone.mean for tone in tones.values()]
    listing = "; ".join(f"{name} from {t.black:.0f} to {t.white:.0f}, mean {t.mean:.0f}" for name, t in tones.items())
    advice = (
        "If a range was misread, as with 12-bit data, masks or [0, 1] for [-1, 1], give that set its own value_range."
    )
    if tones and (min(spans) < _LOW_CONTRAST * max(spans) or max(means) - min(means) > _BRIGHTNESS_GAP):
        dullest = min(tones, key=lambda name: tones[name].white - tones[name].black)
        text = (
            f"As they were read, the sets differ grossly in brightness or contrast (out of 255: {listing}). "
            f"Look at {sets[dullest].name(len(sets[dullest]) // 2)} in {dullest}. {advice}"
        )
        yield Caveat(text, "tone", ", ".join(tones))
    elif tones and max(tone.white for tone in tones.values()) < _NEARLY_BLACK:
        yield Caveat(f"As they were read, the images are nearly black (out of 255: {listing}). {advice}", "black")

    ranges = {name: each.value_range for name, each in sets.items() if each.value_range}
    guessed = any(each == (0, 1) and name != reference and sets[name].range_inferred for name, each in ranges.items())
    if guessed and (-1, 1) in ranges.values():
        listing = ", ".join(f"{name} {format_range(each)}" for name, each in ranges.items())
        yield Caveat(
            f"Pixel values were read in different ranges ({listing}). A pale model in [-1, 1] can pass for "
            "[0, 1]; if that happened, give value_range.",
            "ranges",
            ", ".join(ranges),
        )


def black_rows(feature_set: FeatureSet) -> np.ndarray:
    """Known by their digests, so no image is read again. Only the commoner sizes are tried."""
    if (facts := feature_set.facts) is None:
        return np.empty(0, int)
    sizes = (size for size, _ in Counter(facts[["height", "width"]].tolist()).most_common(8))
    black = np.array([describe(np.zeros((*size, 1), np.uint8)).digest for size in sizes], np.uint64)
    return np.flatnonzero(np.isin(facts["digest"], black))


def format_warnings(sets: Mapping[str, FeatureSet]) -> list[str]:
    facts = {name: each.facts for name, each in sets.items() if each.facts is not None}
    return [*_compression(facts, sets), *_resolution(facts, sets)] if facts else []


def _compression(facts: Mapping[str, np.ndarray], sets: Mapping[str, FeatureSet]) -> Iterator[str]:
    shares = {name: float(table["jpeg"].mean()) for name, table in facts.items()}
    most, least = (pick(shares, key=shares.__getitem__) for pick in (max, min))
    chance = sum(shares[name] * (1 - shares[name]) / len(facts[name]) for name in (most, least)) ** 0.5
    if shares[most] - shares[least] > max(0.05, _BEYOND_CHANCE * chance):
        listing = ", ".join(f"{name} {share:.0%}" for name, share in shares.items())
        example = sets[most].name(int(facts[most]["jpeg"].argmax()))
        yield Caveat(
            f"The sets differ in how much of them is lossy, like JPEG ({listing}), as {example} in {most} is. Networks "
            "see compression artefacts, so the file format may decide the result. Save all sets the same way.",
            "compression",
            ", ".join(shares),
        )


def _resolution(facts: Mapping[str, np.ndarray], sets: Mapping[str, FeatureSet]) -> Iterator[str]:
    """By their areas, so that turning an image changes nothing, and only if the middle halves do not meet."""
    areas = {name: table["width"].astype(float) * table["height"] for name, table in facts.items()}
    lows, highs = zip(*(np.quantile(each, [0.25, 0.75]) for each in areas.values()), strict=True)
    if max(lows) > min(highs):
        typical = {name: int(each.argsort(kind="stable")[len(each) // 2]) for name, each in areas.items()}
        listing = ", ".join(
            f"{name} {facts[name]['width'][row]} × {facts[name]['height'][row]} as in {sets[name].name(row)}"
            for name, row in typical.items()
        )
        yield Caveat(
            f"The sets differ in resolution ({listing}). Resizing leaves traces in the features, "
            "so bring all sets to one size in the same way. If some are grids of samples, cut them with --tile.",
            "resolution",
            ", ".join(facts),
        )
