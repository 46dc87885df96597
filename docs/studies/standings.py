"""Write the known methods' standings into the manual, from the shipped results."""

import re
from pathlib import Path

import ecot_framework as ecot
from ecot_framework.report.intervals import TAIL_OF_95
from ecot_framework.report.standings import ALL, GUIDING, HELD_OUT, mean_over_sets

PAGE = Path(__file__).resolve().parent.parent / "benchmark.md"


def markdown(titles, lines):
    return "".join(f"| {' | '.join(cells)} |\n" for cells in (titles, ["---"] * len(titles), *lines))


def rounded(mean, digits=2):
    """A mean may lie just between two figures, and then the order of its sum must not decide."""
    return f"{round(float(mean), 9):.{digits}f}"


def power_and_rank(contest, part, method):
    if method not in contest.rates:
        return ""
    return f"{rounded(contest.by_set(part)[method].mean())} ({contest.ranks(part).get(method, 'no rank')})"


def standings_table(contests):
    """The methods, from the most powerful on the held-out sets with known non-nulls."""
    parts = (HELD_OUT, GUIDING)
    titles = [f"{contest.non_null or 'no'} known, {part}" for contest in contests for part in parts]
    lines = [
        [
            method,
            rounded(max(contest.rates.get(method, 0) for contest in contests), 3),
            *(power_and_rank(contest, part, method) for contest in contests for part in parts),
        ]
        for method in contests[-1].by_set(HELD_OUT).mean().sort_values(ascending=False, kind="stable").index
    ]
    return markdown(["method", "higher FDR", *titles], lines)


def losses_table(contests):
    """The data sets on which another method beats auto, each with the strongest that does."""
    lines = []
    for contest in contests:
        for dataset in contest.sets[ALL]:
            power = contest.power.loc[[dataset]]
            leads = {method: mean_over_sets(power[method] - power["auto"]) for method in contest.ranked}
            if ahead := [method for method, lead in leads.items() if lead.lower_bound(TAIL_OF_95) > 0]:
                best = max(ahead, key=lambda method: leads[method].mean)
                name = f"{dataset} (held out)" if dataset in contest.sets[HELD_OUT] else dataset
                means = power.mean()
                lines.append([name, str(contest.non_null), rounded(means["auto"]), best, rounded(means[best])])
    return markdown(["data set", "known non-nulls", "auto", "beaten by", "with"], lines)


def with_tables(text):
    contests = ecot.benchmark()._standings.contests  # noqa: SLF001
    for name, table in (("standings", standings_table(contests)), ("losses", losses_table(contests))):
        text = re.sub(rf"(?s)(<!-- table: {name} -->\n).*?(<!-- end -->)", rf"\1\n{table}\n\2", text)
    return text


if __name__ == "__main__":
    PAGE.write_text(with_tables(PAGE.read_text(encoding="utf-8")), encoding="utf-8")
