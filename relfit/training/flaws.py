"""The warnings about how a checkpoint's samples were made and read."""

from collections.abc import Sequence
from dataclasses import replace

from feature_extractors import Caveat, Extraction, as_caveat, unlike_pairs
from relfit.training.checkpoint import Checkpoint
from relfit.training.judge import CHECKPOINT
from relfit.training.watch import Review


def input_flaws(loaded: Extraction, title: str) -> list[str]:
    """They have one subject at every step, so that a lasting flaw is reported once."""
    sets = {"reference": loaded.sets["reference"], CHECKPOINT: loaded.sets[title]}
    found = map(as_caveat, replace(loaded, sets=sets).warnings)
    return [Caveat(each, each.kind, CHECKPOINT, each.serious) if each.subject == title else each for each in found]


def broken_pairs(best: Checkpoint, latest: Checkpoint) -> list[str]:
    """Of samples that the user says are paired."""
    sets = {"the best": best.as_feature_set(None), "the latest checkpoint": latest.as_feature_set(None)}
    return list(unlike_pairs(sets)) if latest.is_paired_with(best) else []


def without_repetition(flaws: Sequence[str], review: Review) -> tuple[list[str], list[str]]:
    """The flaws and the review's warnings. A checkpoint that repeats itself gets one warning of that, and not two."""
    if "repeats" not in review.update.collapsed:
        return list(flaws), review.warnings
    others = [each for each in flaws if (as_caveat(each).kind, as_caveat(each).subject) != ("duplicates", CHECKPOINT)]
    more = " Some are exact duplicates." if len(others) < len(flaws) else ""
    return others, [each + more if as_caveat(each).kind == "repeats" else each for each in review.warnings]
