"""The sentences about following prompts."""

from collections.abc import Callable

from relfit.core.sensitivity import Sensitivity
from relfit.exhibits.prompted_images import Word
from relfit.report import claims, runs, wording
from relfit.results.following import Following
from relfit.results.gate import Gate

SCALE = (
    "Following is 1 if images match their prompts as well as real ones match their captions, and 0 if they ignore them."
)


def _needed(ahead: Sensitivity) -> str:
    return runs.needed(ahead) if ahead.runs or ahead.count is None else f"{claims.rounded_up(ahead.count)} prompts"


_WORDS = claims.Words("follows its prompts", "better", "best", "worse", "{:g}".format, _needed)


def headline(looks: str | None, real: str, prompts: Following, model_count: int) -> str:
    """Both verdicts. `looks` is the model that is closest to the reference, if any is."""
    more, better = ("more", "better") if model_count == 2 else ("most", "best")
    like, follows = f"looks {more} like {real}", f"follows its prompts {better}"
    if prompts.ranking is None:
        first = f"{looks} {like}" if looks else f"The data do not tell which model {like}"
        return f"{first}, and there is no verdict on following prompts."
    if looks and prompts.better:
        return f"{looks} {like}, " + (
            f"and {follows}." if looks == prompts.better else f"but {prompts.better} {follows}."
        )
    if looks or prompts.better:
        known, unknown = (f"{looks} {like}", follows) if looks else (f"{prompts.better} {follows}", like)
        return f"{known}, and the data do not tell which model {unknown}."
    return f"The data do not tell which model {like}, or which {follows}."


def evidence(prompts: Following | None) -> str:
    """To follow that of the verdict on looks."""
    if prompts is None or prompts.pvalue is None:
        return ""
    return f"; following, {wording.p_equals(prompts.pvalue)}" + " between the first two" * (len(prompts.following) > 2)


def figure(prompts: Following, name: str) -> str:
    if name not in prompts.following:
        return "–"
    low, high = prompts.intervals[name]
    return f"{prompts.following[name]:z.2f} [{low:z.2f}, {high:z.2f}]"


def of_one_model(prompts: Following, alpha: float) -> str:
    if not prompts.following:
        return "There is no verdict on following prompts."
    ((name, value),), ((low, high),) = prompts.following.items(), prompts.intervals.values()
    how = (
        "less well than real images match their captions"
        if high < 1
        else "no less well than real images, as far as can be told"
    )
    claim = (
        f"{name} follows its prompts {how}"
        if low > 0
        else f"There is no evidence that {name} follows its prompts at all"
    )
    return f"{claim}: its following is {value:z.2f} ({wording.level(alpha)} interval {low:z.2f} to {high:z.2f})."


def word_claim(word: Word, short: Callable[[str], str] = str) -> str:
    (other,) = (name for name in word.images if name != word.better)
    return f"{short(word.better)} follows prompts with “{word.word}” better than {short(other)} does"


def word_evidence(word: Word) -> str:
    return f"{word.count:,} prompts, {wording.p_equals(word.pvalue)}"


def pass_or_fail(gate: Gate, model_count: int) -> str:
    """Of a gate that was judged with prompts."""
    if gate.following is None:
        outcome = "Following prompts could not be judged"
        return (
            f"{outcome}."
            if gate.follows
            else f"FAIL: {outcome.lower()}, so {gate.model} is not shown to be within the margin."
        )
    if gate.follows and gate.margin is None:
        return "It is not shown to follow its prompts less well."
    return claims.pass_or_fail(_WORDS, gate.following, model_count) or ""


def within_margin(prompts: Following | None) -> str | None:
    if prompts is None or prompts.ranking is None or not (sentence := claims.within_margin(_WORDS, prompts.ranking)):
        return None
    return f"On following prompts, {sentence[0].lower()}{sentence[1:]}"
