"""Every bundled option, method and composition, and their combinations. Most are read from the registry.

As a script, it rewrites the table of evidence in docs/combinations.md: python -m tests.validity.combinations
"""

import functools
import itertools
import re

import attrs
import numpy as np
from sklearn.frozen import FrozenEstimator

import ecot_framework as ecot
from ecot_framework.planning.options import function_options
from ecot_framework.planning.settings import PRUNINGS
from ecot_framework.registry.plugins import catalogue
from ecot_plugins.selection.ecot_as import CRITERIA
from tests.support import ROOT
from tests.validity.simulation import USUAL, Memoriser, NoisyShare, true_weights

PAGE = ROOT / "docs/combinations.md"
LEARNER = Memoriser()
KINDS_FOR_TESTERS = (
    "p-values", "e-values", "conditional", "positive-dependence", "one-score", "interleaved-nulls",
    "interleaved-in-groups", "labelled-scores",
)  # fmt: skip


@attrs.frozen(eq=False)
class Option:
    """Keyword arguments of `ecot.method`, and the traits of the world in which they are needed."""

    title: str
    arguments: dict = attrs.field(factory=dict)
    traits: dict = attrs.field(factory=dict)

    def __and__(self, other):
        return Option(f"{self.title} and {other.title}", self.arguments | other.arguments, self.traits | other.traits)

    @property
    def is_a_step(self):
        """Whether it only names a calibrator or a pruning, of which the manual's rules say nothing."""
        return bool({"calibrator", "pruning"} & set(self.arguments))


def named(**arguments):
    return Option(
        ", ".join(f"{key}={value}" if not callable(value) else key for key, value in arguments.items()), arguments
    )


class Rescaling:
    """An embedding that is fitted to the rows of the test."""

    def fit(self, rows):
        self.unit_ = np.array([1, 1, rows[:, 2].std()])
        return self

    def transform(self, rows):
        return rows / self.unit_


NOTHING = Option("nothing")
WITH_LOSSES = {"has_response": True, "has_losses": True}
# The settings of the core, and the two ways in. test_pairs checks that none is missing.
SETTINGS = [
    Option("weights", {"weights": true_weights}, {"shifted": True}),
    Option("estimated weights", {"weights": NoisyShare()}, {"shifted": True}),
    Option("groups", {}, {"grouped": True}),
    Option("clusters", {}, {"clustered": True}),
    Option("side data", {}, {"has_side_data": True}),
    Option("a response", {}, {"has_response": True}),
    Option("embed", {"embed": Rescaling()}),
    Option("a trained model", {"learner": FrozenEstimator(Memoriser().fit(np.zeros((1, 3))))}),
    named(train=0.3),
    *(named(pruning=pruning) for pruning in PRUNINGS[1:]),
]


@functools.cache
def options():
    entries = catalogue().entries
    modifiers = [named(**example) for modifier in entries["modifier"].values() for example in modifier.examples]
    # The testers of the other rates come in by those rates, each where the planner finds it the cheapest.
    rates = [ecot.error_rate(rate, **next(iter(rate.examples), {})) for rate in entries["error rate"].values()]
    other_rates = [
        attrs.evolve(named(error_rate=rate.label), traits=WITH_LOSSES if rate.reads_outcome else {})
        for rate in rates
        if not rate.is_fdr
    ]
    testers = [named(tester=name) for name, tester in entries["tester"].items() if tester.controls == "fdr"]
    calibrators = [named(calibrator=name) for name in entries["calibrator"]]
    return [*modifiers, *SETTINGS, *other_rates, *testers, *calibrators]


def quick(name, **arguments):
    """A method with a quick learner. The methods that refit for each row get one with a closed form."""
    builder = ecot.method(name)
    has_a_closed_form = name in ("adadetect-enhanced", "jackknife", "optcs-full-msel")
    learner = {"learner": "ridge" if has_a_closed_form else LEARNER} if "learner" in function_options(builder) else {}
    return ecot.method(builder, **learner | arguments)


def _mean(results, rng):
    return np.mean([result.e_values for result in results], axis=0)


def _selection(criterion, inner):
    other = quick("integ" if criterion == "median-difference" else "cp-oc")
    return ecot.method("ecot-as", criterion=criterion, candidates=[other, inner])


@functools.cache
def methods():
    """Each bundled method by title, as a function of further options."""
    found = {name: functools.partial(quick, name) for name in ecot.methods()}
    for criterion in list(CRITERIA)[1:]:
        candidates = {"candidates": [quick("integ")] * 2} if criterion == "median-difference" else {}
        found[f"ecot-as, criterion={criterion}"] = functools.partial(
            quick, "ecot-as", criterion=criterion, **candidates
        )
    return found


@functools.cache
def compositions():
    """Each way to run one method inside another by title, as a function of that method."""
    takes_candidates = [name for name, builder in ecot.methods().items() if "candidates" in function_options(builder)]
    found = {
        f"a candidate of {name}": lambda inner, name=name: ecot.method(name, candidates=[quick("cp-oc"), inner])
        for name in takes_candidates
    }
    for criterion in list(CRITERIA)[1:]:
        found[f"a candidate of ecot-as, criterion={criterion}"] = functools.partial(_selection, criterion)
    found["a run of a procedure"] = lambda inner: ecot.procedure(runs=[inner] * 2, yields="e-values-by-row", level=0.5)(
        _mean
    )
    found["Storey's auxiliary score"] = lambda inner: quick("integ", null_proportion="storey", auxiliary=inner)
    return found


@attrs.frozen(eq=False)
class Combination:
    """A method that the planner accepts, in its world. `build` makes it again from other arguments."""

    option: Option
    build: object
    plan: ecot.Plan

    @property
    def method(self):
        return self.build(**self.option.arguments)

    @property
    def world(self):
        return attrs.evolve(USUAL, **self.option.traits)


def accepted(option, *builds):
    """The option on the first of these methods that takes it, or None if each refuses it."""
    for build in builds:
        try:
            plan = attrs.evolve(USUAL, **option.traits).plan(build(**option.arguments))
        except ecot.InputError:
            continue
        return Combination(option, build, plan)
    return None


# Between them these scores take every option: a joint one, a fixed one, and one for each other bundled calibrator.
SCORES = ("fullnd", "cp-oc", "integ", "jackknife", "acs", "claw", "cross-conformal")


def exclude_each_other(first, second):
    return bool(set(first.arguments) & set(second.arguments))


def pair(first, second):
    return accepted(first & second, *(methods()[name] for name in SCORES))


def on_a_method(title, option):
    return accepted(option, methods()[title])


def inside(title, option):
    """The option on a method inside a composition."""

    def build(name, **arguments):
        return compositions()[title](quick(name, **arguments))

    return accepted(option, *(functools.partial(build, name) for name in SCORES))


def lacks(name, kind, rate):
    """Whether a method with its default options cannot serve a tester of this rate that needs this kind of evidence."""
    probe = ecot.Tester(name="probe", needs=kind, controls=rate, run=print, why="")
    return accepted(Option("", {"tester": probe}), functools.partial(ecot.method, name)) is None


def _kinds():
    lines = ["| kind | lacking under the FDR | lacking under the false positive rate |\n", "| --- | --- | --- |\n"]
    for kind in KINDS_FOR_TESTERS:
        cells = (
            ", ".join(f"`{name}`" for name in ecot.methods() if lacks(name, kind, rate)) for rate in ("fdr", "fpr")
        )
        lines.append(f'| `"{kind}"` | {" | ".join(cells)} |\n')
    return "".join(lines)


def with_the_table(text):
    text, count = re.subn(r"(?s)(<!-- combinations: kinds -->\n).*?(<!-- end -->)", rf"\g<1>\n{_kinds()}\n\g<2>", text)
    assert count == 1
    return text


def all_pairs():
    return [both for both in itertools.combinations(options(), 2) if not exclude_each_other(*both)]


if __name__ == "__main__":
    PAGE.write_text(with_the_table(PAGE.read_text(encoding="utf-8")), encoding="utf-8")
