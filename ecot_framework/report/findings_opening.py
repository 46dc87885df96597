"""The first sentences of a result's page, for someone who has not read the manual."""

from collections import Counter
from typing import Any

from ecot_framework.errors import counted, listed
from ecot_framework.report.tables import printable

_COMMONEST = 2


def _how_many_are_false(result: Any) -> str:
    """What is known of this run, as opposed to the mean over runs."""
    n_reported, n_test = int(result.rejected.sum()), len(result.rejected)
    if not n_test or result.why_no_bound:
        return ""
    n_unusual = result.non_null_count()
    if n_reported:
        n_false = n_reported - result.non_null_count(result.rejected)
        verb = "is" if n_false == 1 else "are"
        return f"With 90% confidence, at most {n_false:,} of the {n_reported:,} {verb} in truth ordinary."
    if n_unusual:
        return f"Even so, with 90% confidence at least {n_unusual:,} of the test rows are not ordinary."
    return "The test rows may all be ordinary, but that is not proved."


def _found(content: Any) -> list[str]:
    result, plan = content.result, content.result.plan
    n_reported, sizes = int(result.rejected.sum()), content.provenance.sizes if content.provenance else (0, 0, 0)
    within = ", each with those of its own group" if plan.grouped else ""
    sentences = [f"The test rows were compared with rows that are known to be ordinary{within}."]
    if plan.clustered:
        sentences = [
            f"A cluster is all the rows from one source, and is judged as a whole. {plan.of_its_unit(sentences[0])}"
        ]
    if content.provenance and content.provenance.wanted and result.error_rate.reads_outcome:
        known = f"{counted(sum(sizes[:2]), 'row')} for which that is known"
        sentences = [
            f"The aim was to find test rows whose {content.provenance.wanted}. They were compared with {known}."
        ]
    elif content.provenance and content.provenance.wanted:
        sentences = [
            f"The aim was to find the test rows whose {content.provenance.wanted}. They were compared with "
            f"{counted(sum(sizes[:2]), 'row')} whose response is known{within}. Of those, {sizes[1]:,} "
            f"{'is' if sizes[1] == 1 else 'are'} of the wanted kind, and the others are called ordinary here."
        ]
    elif sizes[1]:
        sentences.append(f"There were also {counted(sizes[1], 'example')} of what to look for.")
    if n_reported:
        outcome = f"{counted(n_reported, 'row')} {'stands' if n_reported == 1 else 'stand'} out enough to be reported."
    else:
        outcome = "No row stands out enough to be reported."
    return [*sentences, *map(plan.of_its_unit, [outcome, _how_many_are_false(result)])]


def _guaranteed(result: Any) -> list[str]:
    plan = result.plan
    if not plan.guarantee:
        return [f"Nothing. This run has no guarantee: {plan.flaw}."]
    at_most = "at most" if plan.guarantee == "finite-sample" else "roughly no more than"
    rate = plan.of_its_unit(plan.rate_statement)
    if plan.bound is None or not plan.bound_rule.is_alpha:
        promise = f"the {plan.rate_name} would be {rate}. The bound on it is this: {plan.promise}."
    elif plan.controls_fdr:
        share = f"{at_most} {100 * plan.bound:g}% of the reported {plan.unit}s"
        promise = f"on average {share} would be false. One run can have more."
    else:
        promise = f"{rate} would be {at_most} {plan.bound:g}."
    sentences = [f"If this analysis were repeated on new data, {promise}"]
    if not result.error_rate.reads_outcome:
        sentences.insert(0, plan.of_its_unit("A finding is false if the row is in truth ordinary."))
    if plan.grouped:
        sentences.append("That is over all groups together, and not within each.")
    if plan.replaces_the_usual:
        return [*sentences, "It needs this:", *plan.own_assumptions]
    return [
        *sentences,
        _needed(plan),
        *(["It also needs this:", *plan.own_assumptions] if plan.own_assumptions else []),
    ]


def _needed(plan: Any) -> str:
    if plan.weighted:
        return "It needs the weights to describe how the test rows differ from the known ones."
    if plan.holds_out_labelled:
        return "It needs the known rows to be a random sample from the test rows' source."
    if plan.needs_random_labels:
        return "It needs the known rows of both kinds to be a random sample from the test rows' source."
    return str(plan.of_its_unit("It needs the ordinary test rows to come from the same source as the known ones."))


def _commonest_reasons(entries: Any) -> str:
    firsts = [entry.reasons[0] for entry in entries if entry.reasons]
    columns = Counter(reason.column for reason in firsts if isinstance(reason.column, str) and reason.kind != "word")
    counts = [f"{printable(name)} for {count:,}" for name, count in columns.most_common(_COMMONEST) if count > 1]
    return f"Among the {len(entries):,} that are listed, the first reason is {' and '.join(counts)}." if counts else ""


def _to_look_at(content: Any) -> list[str]:
    result, plan = content.result, content.result.plan
    sentences = ["Read the box below first."] if result.warnings else []
    if result.rejected.any():
        names = listed((printable(entry.name) for entry in content.entries[:3]), 3)
        sentences += [f"Start with the strongest of the findings below: {names}.", _commonest_reasons(content.entries)]
    elif content.entries:
        sentences.append(plan.of_its_unit("The rows that came nearest are listed below, with no claim about them."))
    if content.facts.get("suspect nulls"):
        sentences.append(
            plan.of_its_unit("Check the known rows that look like findings, which are named further down.")
        )
    elif not result.rejected.any() and plan.n_test:
        known = "known rows" if plan.holds_out_labelled else "known ordinary rows"
        sentences.append(plan.of_its_unit(f"More {known} would let fewer and weaker findings be reported."))
    return sentences


def opening_of(content: Any) -> dict[str, str]:
    """Three paragraphs by their titles, for a `PageContent`."""
    paragraphs = {
        "What was found": _found(content),
        "What is guaranteed": _guaranteed(content.result),
        "What to look at": _to_look_at(content),
    }
    return {title: " ".join(filter(None, sentences)) for title, sentences in paragraphs.items() if sentences}
