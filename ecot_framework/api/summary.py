"""A result in words. Each function takes a `Result`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ecot_framework.data.schema.uses import remedies
from ecot_framework.errors import counted, listed

_SHOWN = 8
_SUSPECTS_SHOWN = 30


def headline(result: Any) -> str:
    """How many rows were reported."""
    found = int(result.rejected.sum())
    line = (
        f"{found:,} of {counted(len(result.rejected), f'test {result.plan.unit}')} rejected at alpha={result.alpha:g}"
    )
    return line if result.plan.controls_fdr else f"{line}, for the {result.plan.rate_name}"


def in_this_run(result: Any) -> str:
    """What is known of this run's rows, as opposed to the mean over runs."""
    found, m = int(result.rejected.sum()), len(result.rejected)
    if not m or result.why_no_bound:
        return ""
    non_null, unit, sentences = result.non_null_count(), result.plan.unit, []
    if found:
        false = found - result.non_null_count(result.rejected)
        sentences.append(f"at most {false:,} of these {found:,} {'is' if false == 1 else 'are'} false")
    if non_null:
        sentences.append(f"at least {non_null:,} of all {m:,} {'is' if non_null == 1 else 'are'} non-null")
    if not sentences:
        return f"With 90% confidence, at least 0 {unit}s are non-null: the test {unit}s may all be null."
    which = "The first figure" if len(sentences) > 1 else "That"
    source = f' {which} is by the score "{result.bound_score}".' if result.bound_score else ""
    return f"With 90% confidence, {', and '.join(sentences)}.{source}"


def _any_non_null(result: Any) -> str:
    """When nothing is reported: whether the batch as a whole differs from the nulls."""
    p_value = None if result.rejected.any() else result.global_p_value
    if p_value is None:
        return ""
    return f'The p-value for "no test {result.plan.unit} is non-null" is {p_value:.2g}.'


def _scores_used(result: Any) -> str:
    used = {name: rows for name, rows in result.wins.items() if rows}
    if len(used) == 1 and len(result.rejected) > 1:
        return f'All {len(result.rejected):,} {result.plan.unit}s used the score "{next(iter(used))}".'
    shares = [f'{counted(rows, result.plan.unit)} used the score "{name}"' for name, rows in used.items()]
    return "; ".join(shares) + "." if shares else ""


def _by_group(result: Any) -> str:
    table = result.by_group().sort_values("rejected", ascending=False, kind="stable")
    return listed((f"{row.rejected:,} of {row.test:,} in {row.Index}" for row in table.itertuples()), _SHOWN)


def _detail(value: object) -> str:
    """What a plugin has reported, on one line."""
    if isinstance(value, Mapping) and all(isinstance(entry, str) for entry in value.values()):
        names_by_text = {text: [name for name in value if value[name] == text] for text in value.values()}
        return "; ".join(f"{listed(names, 3)}: {text}" for text, names in names_by_text.items())
    if isinstance(value, Mapping):
        rounded = {name: f"{entry:.2g}" if isinstance(entry, float) else entry for name, entry in value.items()}
        return ", ".join(f"{name} {entry}" for name, entry in rounded.items())
    return str(value)


def _suspect_nulls(result: Any, n_alike: int, *, has_response: bool) -> str:
    names = result.suspect_nulls
    if not names:
        return ""
    who = "1 known null scores" if len(names) == 1 else f"{len(names):,} known nulls score"
    advice = (
        "Their responses may be wrong, or the columns may not tell them from the wanted rows. Correct only a response "
        "that proves to be wrong"
        if has_response
        else "They may be outliers among the nulls. Check them, and remove only those that prove to be non-null"
    )
    return (
        f"{who} like the {n_alike:,} strongest test {result.plan.unit}s, which can keep those from being reported: "
        f"{listed(names, _SUSPECTS_SHOWN)}. {advice}: dropping them unchecked voids the guarantee."
    )


def facts(result: Any, ids: Any, n_alike: int, wanted: str) -> dict[str, str]:
    """The lines of the summary, by title.

    `ids` names the rows, or is None for their positions. `n_alike` test rows score like the suspect nulls.
    `wanted` says which responses a selection has asked for, and is empty for any other test.
    """
    plan, found = result.plan, np.flatnonzero(result.rejected)
    strongest = found[np.lexsort([-result.scores[found], result.p_values[found]])]
    names = strongest[:_SHOWN] if ids is None else ids[strongest[:_SHOWN]]
    more = f" and {len(found) - _SHOWN:,} more" if len(found) > _SHOWN else ""
    lines = {
        "asked for": wanted and f"The rows whose {wanted}.",
        "strongest": ", ".join(map(str, names)) + more,
        "this run": in_this_run(result),
        "any non-null": _any_non_null(result),
        "suspect nulls": _suspect_nulls(result, n_alike, has_response=bool(wanted)),
        "guarantee": plan.promise,
        "threshold": ""
        if result.threshold is None
        else f"A {plan.unit} is reported if its score is above {result.threshold:g}.",
        "method": plan.method,
        "plan": plan.steps,
        "scores": _scores_used(result),
        "columns": remedies(result.columns),
        "left out": ", ".join(plan.left_out),
        "by group": "" if result.groups is None else _by_group(result),
    }
    if result.null_proportion is not None and len(result.rejected):
        lines["null share"] = (
            f"Nulls are estimated to be {min(np.median(result.null_proportion), 1):.0%} of the test {plan.unit}s."
        )
    if result.effective_sample_size is not None:
        lines["weights"] = f"effective sample size {result.effective_sample_size:,.1f} of {plan.n_calibration:,}"
    lines |= {str(key): _detail(value) for key, value in result.details.items()}
    if len(result.rejected) and not len(found):
        lines["note"] = plan.resolution
    return {title: text for title, text in lines.items() if text}
