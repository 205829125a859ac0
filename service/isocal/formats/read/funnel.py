"""What a header says about the funnel from impressions through clicks to conversions."""

import re
from collections.abc import Sequence
from typing import Literal

from isocal.formats.read.sampled import words_of
from isocal.formats.read.table import Pick

Step = Literal["impressions", "clicks", "conversions"]

_STEPS: dict[Step, re.Pattern[str]] = {
    "impressions": re.compile(r"imps?|imprs?|impress?ion(s|es|en|i)?|impress[õo]es"),
    "clicks": re.compile(r"(is|has|link)?(click(s|ed)?|clks?|klicks|clics|taps)"),
    "conversions": re.compile(
        r"(is|has|app)?(convs?|conversions?|converted|(install|purchase|order|lead|signup)s?"
        r"|installed|purchased)"
    ),
}
_AROUND_A_COUNT = {"n", "nb", "no", "nr", "num", "number", "of", "cnt", "count", "counts", "star"}
_AROUND_A_COUNT |= {"sum", "total", "tot", "ad", "ads", "served", "delivered", "metrics"}


def what_is_counted(name: str) -> str | None:
    """Give "impr" for "Sum of Impr.", "" for "count(*)", and None for no words."""
    words = words_of(name)
    if not words or (words == ["f"] and not re.fullmatch(r"f\d+_", name)):
        return None
    core = "".join(word for word in words if word not in _AROUND_A_COUNT)
    return core if core or not {"ad", "ads", "no", "nr", "number"} >= set(words) else None


def step_counted(name: str) -> Step | None:
    core = what_is_counted(name) or ""
    step = next((step for step, names in _STEPS.items() if names.fullmatch(core)), None)
    # Neither no_click nor order_number counts what it names.
    is_other = step != "impressions" and re.search(r"(?i)^no[\W_]?c|(no|nr|number)\W*$", name)
    return None if is_other else step


def step_predicted(score: str) -> Step | None:
    """What a score of this name is the rate of."""
    name = "".join(words_of(score))
    if re.search("cvr|conv|install|purchase", name):
        return "conversions"
    return "clicks" if re.search("ctr|click", name) else None


def by_the_scores_name(score: Pick, columns: Sequence[Pick]) -> dict[str, Pick]:
    """The outcomes of a report that has both clicks and conversions, if the score says which."""
    found = {step: [c for c in columns if step_counted(c.header) == step] for step in _STEPS}
    if len(found["conversions"]) > 1:
        found["conversions"] = [c for c in found["conversions"] if "conv" in c.header.lower()]
    step = step_predicted(score.header)
    if step is None or len(found["clicks"]) != 1 or len(found["conversions"]) != 1:
        return {}
    # A pCVR is a rate per click, and a pCTCVR one per impression.
    if step == "conversions" and "ctcvr" not in "".join(words_of(score.header)):
        return {"impressions": found["clicks"][0], "clicks": found[step][0]}
    return {"label": found[step][0]}
