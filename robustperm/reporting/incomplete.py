"""What a summary and a report say of the incomplete observations that were kept."""

from robustperm.reporting.report import listed

_ASSUMPTION = (
    "The means are estimated from all the values seen, by maximum likelihood. That assumes that "
    "whether a value is missing depends only on what was seen, such as {seen}, and not on the "
    "missing value itself (missing at random), and that the values depend linearly on one another."
)


def assumption(member: str, has_covariates: bool) -> str:
    seen = {"subject": "earlier visits", "pair": "the pair's other value"}.get(
        member, "the row's other responses"
    )
    return _ASSUMPTION.format(seen=seen + " and the covariates" * has_covariates)


def numbers_seen(
    seen: tuple[tuple[int, ...], ...], visits: tuple[str, ...], groups: tuple[str, ...]
) -> str:
    counts = [", ".join(f"{n:,}" for n in own) for own in seen]
    if len(counts) > 1:
        counts = [f"{own} in {name}" for own, name in zip(counts, groups, strict=True)]
    return f"The numbers seen for {', '.join(visits)} were {listed(counts, 12)}."


def filled_covariates(count: int, member: str) -> str:
    return (
        f"{count:,} {member}{'s' * (count != 1)} lacked a covariate and stayed in, with a constant "
        "in its place and an indicator of the gap. That needs groups that were assigned at random, "
        "and covariates from before the assignment."
    )
