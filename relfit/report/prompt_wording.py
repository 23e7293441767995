"""The sentences about following prompts."""

from collections.abc import Callable

from relfit.core.sensitivity import Sensitivity
from relfit.exhibits.prompted_images import Word
from relfit.report import claims, runs, wording
from relfit.results.following import Following
from relfit.results.verdict import Gate

SCALE = (
    "Following is 1 if images match their prompts as well as real ones match their captions, and 0 if they ignore them."
)


def _needed(ahead: Sensitivity) -> str:
    return runs.needed(ahead) if ahead.runs or ahead.count is None else claims.prompts_needed(ahead)


WORDS = claims.Words("follows its prompts", "better", "best", "worse", "{:g}".format, _needed)


def headline(closest: str | None, real: str, prompts: Following, model_count: int) -> str:
    """Both verdicts, as one clause. `closest` is the winner on closeness to the reference, if there is one."""
    more, better = ("more", "better") if model_count == 2 else ("most", "best")
    like, follows = f"looks {more} like {real}", f"follows its prompts {better}"
    on_closeness = f"{closest} {like}" if closest else f"The data do not tell which model {like}"
    if prompts.ranking is None:
        return f"{on_closeness}, and there is no verdict on following prompts"
    if prompts.better is None:
        return on_closeness + (
            f", and the data do not tell which model {follows}" if closest else f", or which {follows}"
        )
    if closest is None:
        return f"{prompts.better} {follows}, and the data do not tell which model {like}"
    return on_closeness + (f", and {follows}" if closest == prompts.better else f", but {prompts.better} {follows}")


def evidence(prompts: Following | None) -> str:
    """It goes after the evidence on closeness."""
    if prompts is None or prompts.pvalue is None:
        return ""
    among = " against the runner-up" if len(prompts.following) > 2 else ""
    return f"; following, {wording.p_equals(prompts.pvalue)}{among}"


def figure(prompts: Following, name: str) -> str:
    return wording.with_interval(prompts.following, prompts.intervals, name)


def of_one_model(prompts: Following, alpha: float) -> str:
    if not prompts.following:
        return "There is no verdict on following prompts."
    ((name, value),), ((low, high),) = prompts.following.items(), prompts.intervals.values()
    if low <= 0:
        claim = f"There is no evidence that {name} follows its prompts at all"
    elif high < 1:
        claim = f"{name} follows its prompts less well than real images match their captions"
    else:
        claim = f"{name} follows its prompts no less well than real images, as far as can be told"
    return f"{claim}: its following is {value:z.2f} ({wording.level(alpha)} interval {low:z.2f} to {high:z.2f})."


def word_claim(word: Word, short: Callable[[str], str] = str) -> str:
    (other,) = (name for name in word.images if name != word.better)
    return f"{short(word.better)} follows prompts with “{word.word}” better than {short(other)} does"


def word_evidence(word: Word) -> str:
    return f"{word.count:,} prompts, {wording.p_equals(word.pvalue)}"


def outcome(gate: Gate, model_count: int) -> claims.Outcome:
    """The part of a gate that is about prompts."""
    if gate.following is None:
        needed = "follow them as well as the others" if gate.margin is None else "be within the margin"
        consequence = "" if gate.follows else f", so {gate.model} is not shown to {needed}"
        return claims.Outcome(bool(gate.follows), f"following prompts could not be judged{consequence}")
    if gate.follows and gate.margin is None:
        return claims.Outcome(True, "it is not shown to follow its prompts less well")
    return claims.outcome(WORDS, gate.following, model_count)
