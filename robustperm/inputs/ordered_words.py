"""Recognize English labels whose meaning implies an order, such as "pre" and "post".

The word lists are the library's own heuristic. They pick the event of a binary variable, and detect
an alphabetical order or reference that the user probably did not intend.
"""

import calendar
import re
from collections.abc import Hashable, Sequence

_CONTROL = re.compile(
    r"(?<![a-z])(control|ctrl|ctl|cont|placebo|vehicle|sham|baseline|untreated|none|reference)s?"
    r"(?![a-z])"
)
_DEATH = "dead|death|died|deceased"
_NEGATION = re.compile(r"(?:not|non|no|without)[-_ ]?(.+)")

# A scale lists its steps in order, each a pattern for a whole label. These are (non-event, event).
_EVENT_SCALES = (
    ("no|n", "yes|y"),
    ("false|f", "true|t"),
    ("negative|neg|-", r"positive|pos|\+"),
    ("absent|absence", "present|presence"),
    ("failure|fail|failed", "success|pass|passed"),
    ("censored", "event|failure|failed|relapse|relapsed"),
    ("alive|living|lived|survived|survivor|censored", _DEATH),
    ("un(exposed|treated|affected|infected)", "exposed|treated|affected|infected"),
    ("benign|b", "malignant|m"),
    ("retained|stayed|active", "churn|churned|left"),
    ("legit|legitimate|genuine|ham", "fraud|fraudulent|spam"),
    (
        "controls?|ctrl|healthy|normal|benign|well",
        "cases?|patients?|diseased?|sick|ill|abnormal|anomaly|affected|infected|cancer|tumou?r",
    ),
)
# (non-event, event) words that decide which is the event, whatever the other label is.
_DECISIVE = ("controls?|healthy|normal|benign", f"{_DEATH}|cases?|fraud|churn(ed)?|malignant|spam")
_ORDERED_SCALES = (
    (
        "pre(test|op|treatment|[-_ ].*)?|before.*|baseline|start|begin|initial",
        "during|mid.*",
        "post.*|after.*|end(line|point)?|final|follow.?up.*",
    ),
    ("first", "second", "third", "fourth|last"),
    ("early", "middle", "late"),
    ("none", "low( .*)?|lo", "(medium|med|mid|middle|moderate)( .*)?", "high( .*)?|hi"),
    ("none", "mild", "moderate", "severe"),
    ("small", "medium", "large"),
    ("never", "rarely", "sometimes", "often", "always"),
    ("poor", "fair", "good", "excellent"),
    tuple(f"{month[:3]}({month[3:]})?".lower() for month in calendar.month_name[1:]),
)


def _steps_on(scale: Sequence[str], labels: Sequence[Hashable]) -> list[int]:
    """Return the position on the scale of each label that matches one of its steps."""
    texts = (label.casefold() for label in labels if isinstance(label, str))
    return [i for text in texts for i, step in enumerate(scale) if re.fullmatch(step, text)]


def event_position(labels: Sequence[Hashable]) -> int:
    """Return the index of the event among two labels: "case", "yes" and the like, or else 1."""
    negated = _NEGATION.fullmatch(str(labels[1]).casefold())
    # Of "x" and "not x", the event is "x", except that "not censored" is an event.
    if negated and negated[1] == str(labels[0]).casefold() != "censored":
        return 0
    if any(_steps_on(scale, labels) == [1, 0] for scale in _EVENT_SCALES):
        return 0
    # A label scores 0 as a non-event, 1 as an event, and 0.5 if it is neither.
    first, second = (max(_steps_on(_DECISIVE, [label]), default=0.5) for label in labels)
    return 0 if first > second else 1


def death_label(labels: Sequence[Hashable]) -> Hashable | None:
    """Return the first label that names a survival event, such as "died", or None."""
    return next((x for x in labels if _steps_on([f"{_DEATH}|event|relapsed?"], [x])), None)


def control_labels(labels: Sequence[Hashable]) -> list[Hashable]:
    """Return the labels that name a control group, such as "placebo"."""
    return [x for x in labels if isinstance(x, str) and _CONTROL.search(x.casefold())]


def misplaced_first_level(labels: Sequence[Hashable]) -> Hashable | None:
    """Return the label that belongs first, if words are out of order ("post", "pre"), or None."""
    if set(labels) == {"L", "M", "H"} and list(labels) != ["L", "M", "H"]:
        return "L"
    controls = control_labels(labels)
    are_doses = all(x in controls or str(x)[:1].isdigit() for x in labels)  # Such as "10 mg".
    if controls and are_doses and labels[0] not in controls:
        return controls[0]
    for scale in _ORDERED_SCALES:
        if (steps := _steps_on(scale, labels)) != sorted(steps):
            return next(x for x in labels if _steps_on(scale, [x]) == [min(steps)])
    return None
