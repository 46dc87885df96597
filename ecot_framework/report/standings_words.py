"""The standings of a benchmark in words, and as tables for a terminal, a page and a paper."""

import html
import math
import textwrap
from collections.abc import Iterator

from ecot_framework.errors import counted
from ecot_framework.report import error_rate, latex
from ecot_framework.report.intervals import TAIL_OF_95
from ecot_framework.report.standings import ALL, GUIDING, HELD_OUT, MUCH_POWER, Contest, Standings, Verdict
from ecot_framework.report.tables import Table, html_table, printable, text_table

_SETS_NAMED = 3
# A data set on which no method has this power is nobody's best.
_SOME_POWER = 0.05
_WIDTH = 116
_NO_BREAK = "\N{NO-BREAK SPACE}"
_HOW_TO_READ = (
    "Ranks are by mean power. Brackets hold 95% intervals of the paired difference, over the draws from these data "
    "sets. The held-out sets never guided the design of auto, and the guiding sets did."
)


def _with(non_null: int) -> str:
    return f"with {counted(non_null, 'known non-null')}" if non_null else "with no known non-nulls"


def title_of(contest: Contest, part: str = ALL) -> str:
    """What a figure of a contest is called."""
    sets = {ALL: "", HELD_OUT: ", held-out sets", GUIDING: ", guiding sets"}[part]
    rate = "" if contest.rate_name == error_rate.FDR_NAME else f", under the {contest.rate_name}"
    return f"{_with(contest.non_null).capitalize()}{rate}{sets}"


def _of_the_rate(verdict: Verdict) -> str:
    name, rate, bound = verdict.rate_name, verdict.rate, verdict.bound
    if math.isnan(rate.mean):
        return "It failed on every draw, so it gets no rank."
    if verdict.above:
        point, where, value = verdict.above
        return (
            f"Its {name} did NOT hold, so it gets no rank: it was {value:.3f} {where}, {_with(point)}. That is "
            f"significantly above the bound of {bound:g}."
        )
    if not verdict.has_findings:
        return f"It reported no row on any draw, so its {name} was not put to the test."
    measured = f"{rate.mean:.3f} on average (s.e. {rate.standard_error:.3f})"
    if math.isnan(bound):
        return f"Its {name} was {measured}. Its bound is not known as a number."
    if verdict.where_strong > bound:
        measured += f", and {verdict.where_strong:.3f} where its power is at least {MUCH_POWER}"
    if rate.mean > bound or verdict.where_strong > bound:
        return f"Its {name} was {measured}. That is above the bound of {bound:g}, but not significantly."
    return f"Its {name} held: it was {measured}, and on no data set significantly above the bound of {bound:g}."


def _of_the_rank(contest: Contest, method: str) -> str:
    rank, sets = contest.ranks(), contest.sets
    n_tied = int((rank == rank[method]).sum()) - 1
    tied = f" (tied with {counted(n_tied, 'other')})" if n_tied else ""
    words = (
        f"{_with(contest.non_null).capitalize()}, its rank is {rank[method]} of {len(rank)}{tied}, with a mean power "
        f"of {contest.by_set()[method].mean():.2f} on {counted(len(sets[ALL]), 'data set')}."
    )
    if HELD_OUT not in sets:
        return words
    on_held_out = f"{contest.ranks(HELD_OUT)[method]} on the {counted(len(sets[HELD_OUT]), 'held-out set')}"
    on_guiding = f"{contest.ranks(GUIDING)[method]} on the {counted(len(sets[GUIDING]), 'guiding set')}"
    return f"{words} Its rank is {on_held_out}, and {on_guiding}."


def _of_the_others(contest: Contest, method: str) -> Iterator[str]:
    named: dict[str, list[str]] = {"It beats": [], "It loses to": [], "It cannot be told from": []}
    for other in contest.ranks().drop(method).sort_values(kind="stable").index:
        gain = contest.gain(method, other)
        low, high = gain.lower_bound(TAIL_OF_95), gain.upper_bound(TAIL_OF_95)
        verb = "It beats" if low > 0 else "It loses to" if high < 0 else "It cannot be told from"
        named[verb].append(f"{other} {gain.mean:+z.3f} [{low:+.3f}, {high:+.3f}]".replace(" ", _NO_BREAK))
    return (f"{verb}: {'; '.join(others)}." for verb, others in named.items() if others)


def _of_the_sets(contest: Contest, method: str) -> Iterator[str]:
    power = contest.by_set()[contest.ranked]
    power = power[power.max(axis=1) >= _SOME_POWER]
    gaps = (power[method] - power.drop(columns=method).max(axis=1)).sort_values(ascending=False, kind="stable")
    if n_named := min(_SETS_NAMED, len(gaps) // 2):
        best, worst = (
            ", ".join(f"{dataset} ({gap:+z.2f})" for dataset, gap in some.items())
            for some in (gaps.head(n_named), gaps[::-1].head(n_named))
        )
        yield f"Beside the strongest other on each data set, it does best on {best}, and worst on {worst}."


def paragraphs(standings: Standings, method: str) -> list[list[str]]:
    """What there is to say of a method: first of its error rate, and then of each contest. Each is some sentences."""
    if method not in standings.verdicts:
        return [["It has no results yet."]]
    verdict = standings.verdicts[method]
    said = [[_of_the_rate(verdict)]]
    if 0 < verdict.n_failed < verdict.n_draws:
        said[0].append(
            f"It failed on {verdict.n_failed:,} of {verdict.n_draws:,} draws. They count as finding nothing, and are "
            "left out of its error rate."
        )
    for contest in standings.contests:
        if method in contest.ranked:
            said.append(
                [_of_the_rank(contest, method), *_of_the_others(contest, method), *_of_the_sets(contest, method)]
            )
        elif method in contest.rates and not verdict.above and not math.isnan(contest.rates[method]):
            said.append(
                [
                    f"{_with(contest.non_null).capitalize()}, its mean power is {contest.by_set()[method].mean():.2f}. "
                    "It gets no rank, since no other method here holds the same error rate at the same bound."
                ]
            )
    return [[printable(sentence) for sentence in paragraph] for paragraph in said]


def table_of(standings: Standings, contest: Contest) -> Table:
    """A line for each method, from the most powerful, with its power and its rank on each part of the data sets."""
    power = {part: contest.by_set(part).mean() for part in contest.sets}
    ranks = {part: contest.ranks(part) for part in contest.sets}
    lines = []
    for method in sorted(contest.power, key=lambda method: (method not in contest.ranked, -power[ALL][method])):
        rate = contest.rates[method]
        of_parts = [f"{power[part][method]:.3f} ({ranks[part].get(method, '-')})" for part in contest.sets]
        flag = f"{contest.rate_name} above its bound" if standings.verdicts[method].above else ""
        lines.append([printable(method), "-" if math.isnan(rate) else f"{rate:.3f}", *of_parts, flag])
    has_flags = any(line[-1] for line in lines)
    titles = [
        "method",
        contest.rate_name,
        *(f"{part}: {counted(len(sets), 'set')}" for part, sets in contest.sets.items()),
    ]
    score = standings.roles.scores.get(str(contest.non_null))
    heading = f"Power (rank) {_with(contest.non_null)}" + (f", each on the scores of {score}" if score else "")
    if has_flags:
        return Table(printable(heading), [*map(printable, titles), "flags"], lines, has_flags)
    return Table(printable(heading), list(map(printable, titles)), [line[:-1] for line in lines], has_flags)


def tables_of(standings: Standings) -> list[Table]:
    """The table of each contest."""
    return [table_of(standings, contest) for contest in standings.contests]


def _wrapped(sentence: str, first: str, further: str) -> str:
    lines = textwrap.fill(sentence, _WIDTH, initial_indent=first, subsequent_indent=further, break_on_hyphens=False)
    return lines.replace(_NO_BREAK, " ")


def as_text(standings: Standings) -> str:
    """The words on each of the user's methods, and then the tables."""
    blocks = []
    for method in standings.roles.own:
        lines = [printable(method)]
        for first, *further in paragraphs(standings, method):
            lines += [_wrapped(first, "  ", "  "), *(_wrapped(each, "    ", "      ") for each in further)]
        blocks.append("\n".join(lines))
    return "\n\n".join([*blocks, *map(text_table, tables_of(standings)), _wrapped(_HOW_TO_READ, "", "")])


def as_html(standings: Standings) -> str:
    """The same as HTML, in which the user's names stay text."""
    parts = []
    for method in standings.roles.own:
        parts.append(f"<h3>{html.escape(printable(method))}</h3>")
        for first, *further in paragraphs(standings, method):
            items = "".join(f"<li>{html.escape(sentence)}</li>" for sentence in further)
            parts.append(f"<p>{html.escape(first)}</p>" + (f"<ul>{items}</ul>" if items else ""))
    parts += [f'<div class="scroll">{html_table(table)}</div>' for table in tables_of(standings)]
    return "\n".join([*parts, f'<p class="note">{_HOW_TO_READ}</p>'])


def as_latex(standings: Standings) -> str:
    """The tables, with the user's methods in bold."""
    own = [printable(method) for method in standings.roles.own]
    return "\n\\medskip\n\n".join(latex.of_a_table(table, own) for table in tables_of(standings))
