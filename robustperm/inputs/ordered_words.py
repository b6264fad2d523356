"""English labels whose meaning gives them an order that the alphabet does not."""

import calendar
import re
from collections.abc import Hashable, Sequence

_CONTROL = re.compile(
    r"(?<![a-z])(control|ctrl|ctl|cont|placebo|vehicle|sham|baseline|untreated|none|reference)s?"
    r"(?![a-z])"
)
_DEATH = "dead|death|died|deceased"
_NEGATION = re.compile(r"(?:not|non|no|without)[-_ ]?(.+)")

# Each scale lists its steps from first to last. A step is a pattern that matches a whole label.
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
# One of these words settles it, whatever the other label is.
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
    """The step of each label that is on the scale."""
    texts = (label.casefold() for label in labels if isinstance(label, str))
    return [i for text in texts for i, step in enumerate(scale) if re.fullmatch(step, text)]


def event_position(labels: Sequence[Hashable]) -> int:
    """Which of two labels is the event: "case", "yes", "died" and the like, or else the second."""
    negated = _NEGATION.fullmatch(str(labels[1]).casefold())
    if negated and negated[1] == str(labels[0]).casefold() != "censored":
        return 0
    if any(_steps_on(scale, labels) == [1, 0] for scale in _EVENT_SCALES):
        return 0
    first, second = (max(_steps_on(_DECISIVE, [label]), default=0.5) for label in labels)
    return 0 if first > second else 1


def death_label(labels: Sequence[Hashable]) -> Hashable | None:
    return next((x for x in labels if _steps_on([f"{_DEATH}|event|relapsed?"], [x])), None)


def control_labels(labels: Sequence[Hashable]) -> list[Hashable]:
    return [x for x in labels if isinstance(x, str) and _CONTROL.search(x.casefold())]


def first_in_meaning(labels: Sequence[Hashable]) -> Hashable | None:
    """If the words are out of order, as "post" before "pre" is, the one that should be first."""
    if set(labels) == {"L", "M", "H"} and list(labels) != ["L", "M", "H"]:
        return "L"
    controls = control_labels(labels)
    are_doses = all(x in controls or str(x)[:1].isdigit() for x in labels)  # As "10 mg" is.
    if controls and are_doses and labels[0] not in controls:
        return controls[0]
    for scale in _ORDERED_SCALES:
        if (steps := _steps_on(scale, labels)) != sorted(steps):
            return next(x for x in labels if _steps_on(scale, [x]) == [min(steps)])
    return None
