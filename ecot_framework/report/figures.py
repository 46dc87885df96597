"""The plots."""

import textwrap
from collections.abc import Iterator, Sequence
from typing import Any

from ecot_framework.report.p_values import ALPHA_LINE
from ecot_framework.report.tables import printable

# Names are drawn as they are, never read as mathematics.
STYLE: Any = {
    "text.parse_math": False,
    "text.usetex": False,
    "svg.fonttype": "none",
    "pdf.fonttype": 42,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
}
_MARKERS = "osD^vPX"
_TITLES = {"fdr": "FDR", "power": "power"}


def _label(name: object) -> str:
    return textwrap.fill(printable(name), 30, max_lines=2, placeholder="...")


class _Panel:
    """One figure, in which each method keeps its colour and marker."""

    def __init__(self, methods: list[str], title: str, height: float = 3.0) -> None:
        from matplotlib.figure import Figure

        self.figure = Figure(figsize=(4.4, height), layout="constrained")
        self.ax, self.methods = self.figure.subplots(), methods
        self.figure.suptitle(textwrap.fill(printable(title), 50, max_lines=2), fontsize=10)
        self.handles: dict[str, Any] = {}

    def draw(self, method: str, x: Any, y: Any, **options: Any) -> None:
        k = self.methods.index(method)
        look: Any = {
            "color": f"C{k % 10}",
            "marker": _MARKERS[k % len(_MARKERS)],
            "markersize": 4.5,
        }
        self.handles[method] = self.ax.errorbar(x, y, capsize=2, linewidth=1.2, **look, **options)[0]

    def with_legend(self) -> Any:
        labels = list(map(_label, self.handles))
        columns = 3 if max(map(len, labels)) < 17 else 2
        self.figure.set_figheight(2.9 + 0.2 * -(-len(labels) // columns) * (1 + any("\n" in label for label in labels)))
        self.figure.legend(
            self.handles.values(), labels, loc="outside lower center", ncols=columns, frameon=False, fontsize=8
        )
        return self.figure


def _dots(part: Any, measure: str, methods: list[str], title: str) -> Any:
    panel = _Panel(methods, f"{title}: {_TITLES[measure]}", 1.1 + 0.27 * len(part))
    for k, row in enumerate(part.to_dict("records")):
        panel.draw(row["method"], [row[measure]], [k], xerr=[1.96 * row[f"{measure}_se"]])
    panel.ax.set_yticks(range(len(part)), list(map(_label, part["method"])))
    panel.ax.set(ylim=(len(part) - 0.5, -0.5), xlabel=_TITLES[measure])
    if measure == "fdr":
        panel.ax.axvline(part["alpha"].iloc[0], **ALPHA_LINE)
        panel.ax.set_xlim(left=-0.004)
    else:
        panel.ax.set_xlim(-0.03, 1.03)
    panel.ax.grid(axis="y", color="#eceef1")
    return panel.figure


def _curves(part: Any, axis: str, measure: str, methods: list[str], title: str) -> Any:
    panel = _Panel(methods, f"{title}: {_TITLES[measure]}")
    places = {value: value for value in part[axis]}
    if part[axis].dtype.kind not in "fi":
        places = {value: k for k, value in enumerate(places)}
        panel.ax.set_xticks(range(len(places)), list(map(_label, places)))
    part = part.assign(place=part[axis].map(places)).sort_values("place", kind="stable")
    for method, own in part.groupby("method", sort=False):
        panel.draw(method, own["place"], own[measure], yerr=1.96 * own[f"{measure}_se"])
    if measure == "fdr":
        panel.ax.plot(part["place"], part["alpha"], **ALPHA_LINE)
    panel.ax.set(
        xlabel=printable(axis), ylabel=_TITLES[measure], ylim=(-0.004, None) if measure == "fdr" else (-0.03, 1.03)
    )
    return panel.with_legend()


def _against_time(part: Any, methods: list[str], title: str) -> Any:
    from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

    panel = _Panel(methods, f"{title}: power against time")
    for method, own in part.groupby("method", sort=False):
        panel.draw(method, own["seconds"], own["power"], yerr=1.96 * own["power_se"], linestyle="none")
    panel.ax.set(xscale="log", xlabel="seconds for one test", ylabel="power", ylim=(-0.03, 1.03))
    narrow = part["seconds"].max() < 100 * part["seconds"].min()
    panel.ax.set_xlim(part["seconds"].min() / 2, part["seconds"].max() * 2)
    panel.ax.xaxis.set_major_locator(LogLocator(subs=(1, 3) if narrow else (1,)))
    panel.ax.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    panel.ax.xaxis.set_minor_formatter(NullFormatter())
    return panel.with_legend()


def panels(part: Any, axes: Sequence[str], methods: list[str]) -> Iterator[tuple[str, Any]]:
    """The figures of one data set, each with its name. Draw and save them under `STYLE`."""
    dataset = part["dataset"].iloc[0]
    for measure in _TITLES if not axes else ():
        yield f"{dataset} {measure}", _dots(part, measure, methods, dataset)
    for axis in axes:
        rest = [other for other in axes if other != axis]
        for values, own in part.groupby(rest, sort=False) if rest else [((), part)]:
            title = ", ".join([dataset, *(f"{other}={value}" for other, value in zip(rest, values, strict=True))])
            for measure in _TITLES:
                yield f"{title} {measure} by {axis}", _curves(own, axis, measure, methods, title)
    if part["seconds"].notna().any():
        yield f"{dataset} time", _against_time(part, methods, dataset)
