"""The sentences and the tables of a comparison of ratings."""

from dataclasses import replace

import numpy as np

from feature_extractors import counted
from relfit.core.sensitivity import POWER
from relfit.report import claims, wording
from relfit.report.tables import BEHIND_BEST, BRACKETED, ShortNames, TextTable, cell, for_a_paper, serious_warnings
from relfit.results.ratings import RatingComparison


def _words(result: RatingComparison) -> claims.Words:
    directions = ("higher", "highest", "lower") if result.higher_is_better else ("lower", "lowest", "higher")
    return claims.Words("is rated", *directions, "{:g}".format, claims.prompts_needed)


def verdict(result: RatingComparison) -> str:
    return claims.verdict(_words(result), result.ranking, result.pair)


def evidence(result: RatingComparison) -> str:
    test = "paired t-test" if result.paired else "Welch's t-test"
    if len(result.models) > 2:
        return f"{test} on all pairs, family-wise α = {result.alpha:g}"
    return f"{test}, {wording.p_equals(result.test.pvalue)}"


def pass_or_fail(result: RatingComparison) -> str | None:
    return str(claims.outcome(_words(result), result.gate, len(result.models))) if result.gate else None


def after_the_verdict(result: RatingComparison) -> list[str]:
    margin = None if result.gate else claims.within_margin(_words(result), result.ranking)
    sentences = head_to_head(result), tie(result, _words(result)), pass_or_fail(result), margin
    return [each for each in sentences if each]


def head_to_head(result: RatingComparison, unit: str = "prompt") -> str | None:
    if result.leads is None:
        return None
    best, runner_up = result.ranking.order[0], result.ranking.runner_up
    ahead, behind = (float(np.mean(sign * result.leads > 0)) for sign in (1, -1))
    even = f", and {wording.share(1 - ahead - behind)} are even" if (result.leads == 0).any() else ""
    among = "Between the first two, " if len(result.models) > 2 else ""
    wins = f"{best} wins {wording.share(ahead)} of the {len(result.leads):,} {unit}s"
    return f"{among}{wins} and {runner_up} {wording.share(behind)}{even}."


def tie(result: RatingComparison, words: claims.Words) -> str | None:
    ahead = result.outlook
    if ahead is None or result.ranking.margin is not None:
        return None
    if result.test.stderr < 1e-12 * max(1, *map(abs, result.means.values())):
        return "{} and {} have the same rating throughout.".format(*result.pair)
    found = f"These ratings would find a difference of {ahead.detectable:.3g} with {POWER:.0%} power."
    if ahead.factor is None or ahead.factor <= 1:
        return found
    return f"{found} One as large as that seen here, {ahead.difference:.3g}, would take {words.needed(ahead)}."


def what_was_read(result: RatingComparison) -> str:
    rating, key, model = result.columns
    if rating:
        source = f"Read the ratings from the column {rating}" + (f" and the models from {model}. " if model else ". ")
    else:
        source = "Read each column as a model. " if key else ""
    if result.paired:
        matching = f"Rows were matched by {key or 'their place or group'}"
    else:
        matching = (
            f"Prompts were told by {key}, and are not all shared" if key else "Rows were not matched across models"
        )
    averaged = ", and those of one prompt averaged" if any(each.count > each.prompts for each in result.models) else ""
    judges = " and ".join(f"{counted(count, 'value')} of {name}" for name, count in result.few_judges.items())
    limit = f" The verdict is about the {judges} in the table, and others may differ." if judges else ""
    return f"{source}{matching}{averaged}. {'Higher' if result.higher_is_better else 'Lower'} is better.{limit}"


def table(result: RatingComparison, short: ShortNames) -> TextTable:
    records, level, mean = result.to_records(), wording.level(result.alpha), ("mean", "mean_low", "mean_high")
    number = wording.numbers([each[key] for each in records for key in mean])
    gap = wording.numbers([each["behind_best"] for each in records], [each["high"] for each in records])
    rows = [
        {
            "Model": short(each["model"]),
            "Prompts": f"{each['prompts']:,}",
            f"Mean [{level}]": cell(each, BRACKETED, number, *mean),
            "Wins": wording.share(each["wins"]) if result.paired else None,
            f"Behind the best [{level}]": cell(each, BRACKETED, gap, *BEHIND_BEST),
            "p-value": wording.pvalue_cell(each["pvalue"]),
        }
        for each in records
    ]
    wins = " A model wins a prompt if it alone is rated best there." if result.paired else ""
    notes = [*short.notes, f"Brackets hold intervals.{wins}"]
    return TextTable.of(rows, [each["unbeaten"] for each in records], notes)


@for_a_paper.register
def _for_a_paper(result: RatingComparison) -> TextTable:
    plain, bold = table(result, ShortNames()), f"Bold: no other model is shown to be better ({evidence(result)})."
    return replace(plain, notes=[*plain.notes, what_was_read(result), bold, *serious_warnings(result.warnings)])


def gaps_table(result: RatingComparison, winner: str, short: ShortNames) -> TextTable:
    """The prompts on which one of the first two is furthest ahead of the other."""
    first_two = [result.ranking.order[0], result.ranking.runner_up]
    gaps = [each for each in result.largest_gaps if (each.lead > 0) == (winner == first_two[0])]
    number = wording.numbers(each.ratings[name] for each in gaps for name in first_two)
    rows = [
        [wording.excerpt(each.prompt or each.key), *(number(each.ratings[name]) for name in first_two)] for each in gaps
    ]
    return TextTable(["Prompt", *map(short, first_two)], rows, [False] * len(rows))
