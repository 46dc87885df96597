"""Each sentence of the manual that speaks of methods or options in general is backed by a test.

A sentence counts if it has a word such as "all" or "never" and a word such as "method" or "option". The tables that
are generated, from the declarations or from a study, are left out.
"""

import re

import attrs
import numpy as np
import pandas as pd
import pytest
from sklearn.decomposition import PCA

import ecot_framework as ecot
from ecot_framework.planning.support import validity_of
from ecot_framework.registry.plugins import catalogue
from tests.api.test_estimator import FITS, Counting
from tests.support import ROOT, gaussian, run
from tests.test_manual import prose
from tests.validity.combinations import NOTHING, accepted, methods, named, quick
from tests.validity.test_declarations import FIRST, calibrator, ones

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
IN_GENERAL = re.compile(r"\b(all|every|everything|never|always|any method)\b", re.IGNORECASE)
OF_METHODS = re.compile(
    r"\b(method|option|modifier|calibrator|tester|error rate|procedure|candidate|plugin|supports)s?\b", re.IGNORECASE
)

# The words of a claim, and the test that fails if it stops being true.
CLAIMS = {
    "holds every method, modifier, learner and data set": "test_the_core_has_no_method_of_its_own",
    "an option of every method": "test_each_option_on_a_method",
    "options that every method gains": "test_a_plugin_with_every_released_hook",
    "an option that every method takes": "test_each_option_on_a_method",
    "takes the [options of every method]": "test_a_plugin_with_every_released_hook",
    "so every candidate does": "test_a_candidate_that_too_few_training_nulls_cannot_vouch_for_is_still_chosen",
    "names those that were ruled out beforehand": "test_a_candidate_that_fails_is_named_and_left_out",
    "or groups all candidates are left out": "test_with_a_response_weights_and_groups_leave_candidates_out",
    "may have weights of their own, if all of them do": "test_hidden_weights_are_refused_where_open_ones_would_be",
    "from a calibrator that declares them": "test_bounds_need_a_calibrator_that_declares_them",
    "every method is run on the same replicates": "test_the_figures_are_those_of_a_plain_loop_whatever_else_runs",
    "Every bundled method that controls the FDR has": "test_each_method_of_the_fdr_has_e_values",
    "never chooses this tester by itself": "test_the_randomised_tester_is_never_chosen_unasked",
    "uses one score for all rows": "test_under_another_rate_auto_has_one_score",
    "every method not named below": "test_a_method_assumes_exchangeable_labels_only_if_the_manual_says_so",
    "All labelled and test rows are exchangeable, labels included": (
        "test_a_method_assumes_exchangeable_labels_only_if_the_manual_says_so"
    ),
    "[Every pair of options](combinations.md) is tested": "test_with_each_other_option",
    "marks every output as having no guarantee": "test_bh_on_its_p_values_runs_only_with_no_guarantee",
    "every method that calibrates on all": "test_installed_takes_a_third_partys_plugin_and_explains_the_rest",
    "all use the smallest": "test_nested_splits_share_the_smallest_calibration_set",
    "All three are valid": "test_with_each_other_option",
    "ranks new rows among all the normal rows": "test_fullnd_calibrates_on_all_the_nulls",
    "every builder, tester and so on that it defines is registered": "test_a_new_package_passes_its_audit",
    "Every installed method, by name": "test_every_installed_method_tester_and_modifier_is_covered",
    "hold the error rate in every later batch": "test_the_fdr_holds_in_every_batch_for_most_calibration_sets",
    "allow for the share of nulls among all rows together": (
        "test_a_tester_that_reads_side_data_is_warned_of_where_the_share_of_nulls_is_used"
    ),
    "Every method that takes a `learner` takes a trained one": "test_every_method_uses_it_as_it_is",
    "use every score that ranks all rows": "test_the_bound_follows_the_score_that_made_the_findings",
    "The bounds need a score that ranks all rows": "test_the_bound_follows_the_score_that_made_the_findings",
    "the `__all__` of another plugin's package": "test_a_plugin_takes_from_another_only_what_its_package_offers",
}
# Here the general word is about something other than the methods and options.
NOT_CLAIMS = (
    "have no guarantee with any method",
    "that the paper gives for any method",
    "that of all test rows over that of all labelled rows",
    "the same for every j",
    "in every top of the ranking",
    "most of all for OptCS",
    "`help(ecot.score)` has every argument",
)


def general_sentences(text):
    written = re.sub(r"<!-- (table|combinations): .*?-->\n+(\|.*\n)+", "", text)
    paragraphs = re.split(r"\n\s*\n|\n(?=\s*(?:[-|#]|\d+\.) )", written)
    sentences = [s for each in paragraphs for s in re.split(r"(?<=[.?!])\**\s+(?=[A-Z`*\[])", " ".join(each.split()))]
    return [sentence for sentence in sentences if IN_GENERAL.search(sentence) and OF_METHODS.search(sentence)]


def unlisted(text):
    listed = [words.lower() for words in (*CLAIMS, *NOT_CLAIMS)]
    return [sentence for sentence in general_sentences(text) if not any(words in sentence.lower() for words in listed)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_each_general_sentence_is_listed(page):
    assert unlisted(prose(page)) == []


def test_a_new_general_sentence_is_noticed():
    text = "Rows are read once. All methods have\nvalid p-values. So do all rows.\n\n| a | a tester never errs |\n"
    assert unlisted(text) == ["All methods have valid p-values.", "| a | a tester never errs |"]


def test_each_listed_sentence_is_in_the_manual_and_its_test_exists():
    said = " ".join(sentence for page in PAGES for sentence in general_sentences(prose(page))).lower()
    assert [words for words in (*CLAIMS, *NOT_CLAIMS) if words.lower() not in said] == []
    sources = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "tests").rglob("test_*.py"))
    assert set(CLAIMS.values()) - set(re.findall(r"(?m)^def (test_\w+)", sources)) == set()


def test_the_core_has_no_method_of_its_own():
    found, kinds = catalogue(), ("method", "modifier", "learner", "dataset")
    sources = {source for (kind, _), source in found.sources.items() if kind in kinds}
    assert {found.manager.get_plugin(source).__name__.split(".")[0] for source in sources} == {"ecot_plugins"}


@pytest.mark.usefixtures("without_warnings_about_rows")
@pytest.mark.parametrize("name", ecot.methods())
def test_each_method_of_the_fdr_has_e_values(name):
    combination = accepted(named(error_rate="fdr"), methods()[name])
    assert (combination is None) == (name == "cross-conformal")
    assert combination is None or combination.world.run(combination.method, 0).e_values is not None


@pytest.mark.parametrize("name", ecot.methods())
def test_a_method_assumes_exchangeable_labels_only_if_the_manual_says_so(name):
    last_four = re.findall(r"(?m)^\| `([\w-]+)` \|", prose(ROOT / "docs/methods.md").split("The last four methods")[0])[
        -4:
    ]
    assert accepted(NOTHING, methods()[name]).plan.needs_random_labels == (name in last_four)


@pytest.mark.parametrize("rate", ["fwer", "k-fwer(k=2)", "fdx(share=0.2)", "fpr"])
@pytest.mark.parametrize("known", [0, 5, 100])
def test_under_another_rate_auto_has_one_score(rate, known):
    sizes = {"null": 400, "non_null": known, "test": 100}
    assert ecot.explain("auto", **sizes, error_rate=rate).calibrator == "joint"
    assert ecot.explain("auto", **sizes).calibrator == "selection"


def test_fullnd_calibrates_on_all_the_nulls():
    assert run(gaussian(0, null=60), quick("fullnd")).plan.n_calibration == 60


@pytest.mark.parametrize("option", [{"weights": ones}, {"groups": {"test": [0, 1] * 20, "labelled": [0, 1] * 40}}])
def test_with_a_response_weights_and_groups_leave_candidates_out(option):
    draw, response = gaussian(0), np.repeat([0.0, 1.0], [60, 20])
    method = ecot.method("auto", candidates=[FIRST], **option)
    result = ecot.conformal_select(
        draw.test, np.vstack([draw.null, draw.non_null]), response, 0.5, method=method, rng=0
    )
    assert list(result.plan.left_out) == ["first"]


def test_what_a_calibrator_supports_if_it_lists_nothing():
    declared = attrs.asdict(validity_of(calibrator(yields=["conditional"]), FIRST))
    assert {name for name in declared if declared[name] is False} == {"groups", "clusters", "bounds", "pairs"}


def table(rng, size, **columns):
    return pd.DataFrame({"x": rng.normal(size=size)} | {name: make(rng, size) for name, make in columns.items()})


def sentences(rng, size):
    words = ["the", "pump", "valve", "ran", "stopped", "slowly", "after", "before", "noon", "night", "alarm", "reset"]
    return [" ".join(rng.choice(words, 9)) for _ in range(size)]


def days(rng, size):
    return pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(300, size=size), "D")


# How the rows are drawn, further options, and whether the estimator fits cp-oc only once.
ROWS = {
    "numbers": (lambda rng, size: rng.normal(size=(size, 3)), {}, True),
    "categories": (lambda rng, size: table(rng, size, c=lambda rng, size: rng.choice(list("abc"), size)), {}, True),
    "dates": (lambda rng, size: table(rng, size, d=days), {}, True),
    "vectors": (lambda rng, size: table(rng, size, v=lambda rng, size: list(rng.normal(size=(size, 4)))), {}, True),
    "images": (lambda rng, size: rng.random(size=(size, 8, 8)), {}, False),
    "free text": (lambda rng, size: table(rng, size, t=sentences), {}, False),
    "side data": (lambda rng, size: table(rng, size, s=lambda rng, size: rng.random(size)), {"side": "s"}, False),
    "weights": (lambda rng, size: rng.normal(size=(size, 3)), {"weights": ones}, False),
    "an embedding": (lambda rng, size: rng.normal(size=(size, 3)), {"embed": PCA(2)}, False),
}


@pytest.mark.usefixtures("without_warnings_about_rows")
@pytest.mark.parametrize("kind", ROWS)
def test_when_the_estimator_is_fitted_once(kind):
    draw, options, is_once = ROWS[kind]
    rng = np.random.default_rng(0)
    FITS.clear()
    detector = ecot.ConformalDetector(ecot.method("cp-oc", learner=Counting(), **options), random_state=0)
    detector.fit(draw(rng, 200))
    for _ in range(3):
        detector.predict(draw(rng, 40))
    assert len(FITS) == (1 if is_once else 3)
