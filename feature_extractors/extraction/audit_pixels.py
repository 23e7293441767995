"""Warnings about sets whose images were read or stored differently: in range, compression or size."""

from collections import Counter
from collections.abc import Iterator, Mapping

import numpy as np

from feature_extractors.errors import Caveat
from feature_extractors.feature_set import FeatureSet
from feature_extractors.images.pixel_values import format_range

_LOW_CONTRAST = 0.55  # of another set's; a range that is twice too wide gives 0.5
_BRIGHTNESS_GAP = 100
_NEARLY_BLACK = 32


def tone_warnings(sets: Mapping[str, FeatureSet], reference: str | None) -> Iterator[str]:
    tones = {name: each.tone for name, each in sets.items() if each.tone}
    spans, means = [tone.white - tone.black for tone in tones.values()], [tone.mean for tone in tones.values()]
    listing = "; ".join(f"{name} from {t.black:.0f} to {t.white:.0f}, mean {t.mean:.0f}" for name, t in tones.items())
    advice = (
        "If a range was misread, as with 12-bit data, masks or [0, 1] for [-1, 1], give that set its own value_range."
    )
    if tones and (min(spans) < _LOW_CONTRAST * max(spans) or max(means) - min(means) > _BRIGHTNESS_GAP):
        text = f"As they were read, the sets differ grossly in brightness or contrast (out of 255: {listing}). {advice}"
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


def format_warnings(facts: Mapping[str, np.ndarray]) -> list[str]:
    return [*_compression(facts), *_resolution(facts)]


def _compression(facts: Mapping[str, np.ndarray]) -> Iterator[str]:
    shares = {name: float(table["jpeg"].mean()) for name, table in facts.items()}
    if shares and max(shares.values()) - min(shares.values()) > 0.05:
        listing = ", ".join(f"{name} {share:.0%}" for name, share in shares.items())
        yield Caveat(
            f"The sets differ in how much of them is lossy, like JPEG ({listing}). Networks see compression artefacts, "
            "so the file format may decide the result. Save all sets the same way.",
            "compression",
            ", ".join(shares),
        )


def _resolution(facts: Mapping[str, np.ndarray]) -> Iterator[str]:
    sizes = {name: _usual_size(table) for name, table in facts.items()}
    if len(set(sizes.values())) > 1:
        listing = ", ".join(f"{name} {size}" for name, size in sizes.items())
        yield Caveat(
            f"The sets differ in resolution ({listing}). Resizing leaves traces in the features, "
            "so bring all sets to one size in the same way.",
            "resolution",
            ", ".join(sizes),
        )


def _usual_size(facts: np.ndarray) -> str:
    (((width, height), count),) = Counter(facts[["width", "height"]].tolist()).most_common(1)
    if count > len(facts) / 2:
        return f"{width} × {height}"
    side = np.median(np.minimum(facts["width"], facts["height"]))
    return f"mixed sizes around {2 ** round(np.log2(side))} pixels"
