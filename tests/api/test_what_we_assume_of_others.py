"""What the library assumes of its dependencies, of the process that it runs in, and of other machines."""

import pickle
import re
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import click
import joblib
import lightgbm
import numpy as np
import pandas as pd
import polars as pl
import pytest
from PIL import Image
from sklearn.base import BaseEstimator, OutlierMixin
from sklearn.cluster import KMeans
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, Normalizer
from sklearn.utils.estimator_checks import check_estimators_overwrite_params
from threadpoolctl import threadpool_info, threadpool_limits

import ecot_framework as ecot
from ecot_framework.cli import terminal
from ecot_framework.registry.plugins import catalogue
from tests.support import ROOT, gaussian, run

DRAW, KNN = gaussian(0, 200), ecot.method("cp-oc", learner="knn")
FIRST = ecot.score(symmetry="calibration", name="first")(lambda view, rng: lambda x: x[:, 0])


@pytest.mark.parametrize("protocol", range(pickle.HIGHEST_PROTOCOL + 1))
def test_every_method_pickles_at_every_protocol(protocol):
    for method in (*ecot.methods().values(), KNN, ecot.method("ecot-as", candidates=[KNN], repeats=2)):
        copy = pickle.loads(pickle.dumps(method, protocol))
        assert (copy.function, copy.label) == (method.function, method.label)


def test_scikit_learn_can_hash_a_method_with_options():
    check_estimators_overwrite_params("detector", ecot.ConformalDetector(KNN))
    assert joblib.hash(KNN) != joblib.hash(ecot.method("cp-oc", learner="kde"))


def test_blas_gets_its_threads_back_in_whatever_order_two_threads_finish(request):
    def blas_threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    has_begun, may_end = threading.Event(), threading.Event()

    def second():
        with ecot.one_blas_thread():
            has_begun.set()
            may_end.wait()
            return blas_threads()

    def in_a_thread(function, *arguments):
        """A thread that has ended no longer controls the limit."""
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(function, *arguments).result()

    two_threads = in_a_thread(threadpool_limits, 2, "blas")
    request.addfinalizer(lambda: in_a_thread(two_threads.restore_original_limits))
    with ThreadPoolExecutor(1) as pool:
        before = blas_threads()
        with ecot.one_blas_thread():
            later = pool.submit(second)
            has_begun.wait()
        may_end.set()
        assert (later.result(), blas_threads()) == ({1}, before) and before != {1}


class DrawsGlobally(OutlierMixin, BaseEstimator):
    def fit(self, X, y=None):
        self.weights_ = [(time.sleep(0.002), np.random.random())[1] for _ in range(X.shape[1])]  # noqa: NPY002
        return self

    def score_samples(self, X):
        return -X @ self.weights_


def test_a_seed_fixes_the_answer_while_another_thread_tests():
    def scores(seed):
        return run(DRAW, ecot.method("cp-oc", learner=DrawsGlobally()), rng=seed).scores.tolist()

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(scores, range(8))) == list(map(scores, range(8)))


def test_no_sum_counts_on_a_long_double():
    sources = (path for folder in ("ecot_framework", "plugins") for path in (ROOT / folder).rglob("*.py"))
    assert [path.name for path in sources if re.search("longdouble|float128", path.read_text(encoding="utf-8"))] == []


def test_a_heavy_group_does_not_swamp_the_weights_of_a_light_one():
    rng = np.random.default_rng(0)
    test, null = rng.normal(size=40) + 4 * (np.arange(40) % 4 < 2), rng.normal(size=200)
    groups = {"test_groups": np.arange(40) % 2, "calibration_groups": np.arange(200) % 2}

    def result(heavy):
        test_weights, weights = (np.where(own == 0, heavy, 1.0) for own in groups.values())
        return ecot.from_scores(test, null, test_weights=test_weights, calibration_weights=weights, rng=0, **groups)

    assert result(1.0).rejected.any() and result(2.0**80).e_values.tolist() == result(1.0).e_values.tolist()


@pytest.mark.parametrize(
    ("platform", "expected"),
    [
        ("linux", r"""'C:\my data\' --set 'rate=k-fwer(k=7)' --set 'a="b"'"""),
        ("win32", r'''"C:\my data\\" --set "rate=k-fwer(k=7)" --set "a=""b"""'''),
    ],
)
def test_the_command_in_a_report_is_quoted_for_the_users_shell(platform, expected, monkeypatch):
    command = click.Command("run", params=[click.Argument(["file"]), click.Option(["--set"], multiple=True)])
    context = command.make_context("run", ["C:\\my data\\", "--set", "rate=k-fwer(k=7)", "--set", 'a="b"'])
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", platform)
        line = terminal.command_line(context)
    assert line == f"ecot run {expected}"


def test_joblibs_multiprocessing_back_end():
    with joblib.parallel_config(backend="multiprocessing"):
        assert run(DRAW, FIRST, n_jobs=2).p_values.tolist() == run(DRAW, FIRST).p_values.tolist()


def test_a_process_with_no_standard_error(monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    assert run(gaussian(0, 600), ecot.method(KNN, embed=np.negative)).rejected.any()
    assert ecot.compare([KNN], "mean-shift", replicates=2, n_jobs=1).summary["replicates"].tolist() == [2]
    assert sys.stderr is None


def test_polars_integers_of_128_bits():
    test, null = (pl.DataFrame({"k": (9 * rows[:, 0]).astype(int), "x": rows[:, 1]}) for rows in (DRAW.test, DRAW.null))
    for part in (lambda frame: frame, lambda frame: frame["k"]):
        wide = ecot.conformal_test(*(part(side.cast({"k": pl.Int128})) for side in (test, null)), method=KNN, rng=0)
        assert wide.scores.tolist() == ecot.conformal_test(part(test), part(null), method=KNN, rng=0).scores.tolist()


@pytest.mark.parametrize("form", [lambda frame: frame, lambda frame: frame.astype({"size": str, "town": str})])
def test_lightgbm_that_was_trained_on_an_ordered_category(form):
    def table(n):
        rng = np.random.default_rng(n)
        size = pd.Categorical(rng.choice(["small", "medium", "large"], n), ["small", "medium", "large"], ordered=True)
        return pd.DataFrame({"size": size, "x": rng.normal(size=n), "town": pd.Categorical(rng.choice(list("ab"), n))})

    training, test = table(500), table(50)
    labels = (training["size"] == "large") & (training["town"] == "a") & (training["x"] > -1)
    model = lightgbm.LGBMClassifier(verbose=-1, n_estimators=10).fit(training, labels * 1)
    result = ecot.conformal_test(
        form(test), form(table(200)), method=ecot.method("cp-bi", learner=FrozenEstimator(model))
    )
    assert np.array_equal(
        np.argsort(result.scores, stable=True), np.argsort(model.predict_proba(test)[:, 1], stable=True)
    )


def test_an_embedding_gets_pictures_as_they_were_given():
    pictures = [
        Image.fromarray(pixels) for pixels in np.random.default_rng(0).integers(255, size=(70, 3, 3), dtype="u1")
    ]
    method = ecot.method(KNN, embed=lambda batch: [picture.getpixel((0, 0)) for picture in batch])
    assert len(ecot.conformal_test(pictures[:10], pictures[10:], method=method).rejected) == 10
    assert len(ecot.Monitor(pictures[10:], method=method).update(pictures[0]).p_values) == 1


def test_a_regressor_with_two_columns_is_named():
    two = FrozenEstimator(make_pipeline(Normalizer(), Ridge()).fit(DRAW.test, DRAW.test[:, :2]))
    with pytest.raises(ecot.InputError, match=r"output of shape \(\d+, 2\).*Have Ridge give one column"):
        ecot.conformal_select(DRAW.test, DRAW.null, DRAW.null[:, 0], 0, method=ecot.method("cfbh", learner=two))


@pytest.mark.parametrize(
    ("steps", "rows", "warns"),
    [
        ([KMeans(40, random_state=0), FunctionTransformer(lambda x: np.sort(x)[:, :3])], DRAW.null, True),
        ([make_pipeline(TfidfVectorizer())], [f"word{k % 9} and{k % 7}" for k in range(60)], True),
        ([make_pipeline(Normalizer()), FunctionTransformer(np.abs), "passthrough"], DRAW.null, False),
        ([FrozenEstimator(KMeans(3, random_state=0).fit(DRAW.test))], DRAW.null, False),
    ],
)
def test_any_step_that_learns_before_the_estimator_is_warned_of(steps, rows, warns):
    pipeline = make_pipeline(*steps, make_pipeline(ecot.ConformalDetector(KNN))).fit(rows)
    warnings = pipeline[-1][-1].test(pipeline[:-1].transform(rows[:5])).warnings
    assert any("transformer that was fitted to the known nulls" in warning for warning in warnings) == warns


@pytest.mark.parametrize("written", ["{}", "{:03}", "{}.0", " {}", "{:.1e}", "id-{}"])
def test_a_cluster_that_is_a_number_on_one_side_and_text_on_the_other_does_not_pass_in_silence(written):
    clusters = {"null": np.arange(200) // 4, "test": [written.format(45 + row // 4) for row in range(40)]}
    try:
        said = " ".join(run(DRAW, KNN, clusters=clusters).warnings)
    except ecot.InputError as error:
        said = str(error)
    assert re.search("is on two sides|numbers in the null rows, but text in the test rows", said)


def test_two_texts_for_one_number_are_noted():
    clusters = {"null": [str(row // 4) for row in range(200)], "test": [f"{49 + row // 4:03}" for row in range(40)]}
    assert "'049' and '49' are kept apart" in " ".join(run(DRAW, KNN, clusters=clusters).warnings)


def test_plugins_of_different_kinds_or_folders_may_share_a_name(tmp_path):
    kind = ecot.EvidenceKind(name="mine", description="mine", follows_from=["conditional"])
    tester = ecot.Tester(name="mine", needs="mine", run=lambda evidence, *_: evidence.bh(), why="")
    for name in ("one", "two"):
        (tmp_path / name).mkdir()
        source = f"import ecot_framework as ecot\n@ecot.score(symmetry='joint')\ndef {name}(view, rng): pass\n"
        (tmp_path / name / "plugin.py").write_text(source)
    files = [tmp_path / name / "plugin.py" for name in ("one", "two")]
    with ecot.register(kind, tester, *files), ecot.register(tester), ecot.register(files[0]):
        assert run(DRAW, KNN, tester="mine").plan.tester == "mine"
        assert {"one", "two"} <= set(ecot.methods())
        assert catalogue().broken == []
