"""The page of one result."""

import shutil

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import ecot_framework as ecot
from ecot_framework.cli import main
from tests.support import gaussian, run

HOSTILE = '<img src=x onerror="document.title=1"></td><script>document.title=2</script>{{ 7*7 }}'


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_it_works_offline_and_users_text_stays_text(tmp_path):
    from playwright.sync_api import sync_playwright

    draw = gaussian(0, null=200, shift=4)
    for name in ("test", "null"):
        table = pd.DataFrame(getattr(draw, name), columns=["a", "b", HOSTILE]).assign(kind=HOSTILE)
        table.assign(id=[f"{HOSTILE}{k}" for k in range(len(table))], a=table["a"].where(table.index > 0)).to_csv(
            tmp_path / name, index=False
        )
    files = ["--test", tmp_path / "test", "--null", tmp_path / "null", "--report", tmp_path / "page.html"]
    done = CliRunner().invoke(main, ["run", *map(str, files), "--id", "id", "--alpha", "0.2", "--seed", "0"])
    assert done.exit_code == 0, done.output
    with sync_playwright() as playwright:
        page, requests = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page(), []
        page.on("request", lambda request: requests.append(request.url))
        page.set_viewport_size({"width": 390, "height": 800})
        page.goto((tmp_path / "page.html").as_uri())
        assert (len(requests), page.locator("script, img").count(), page.locator("figure svg").count()) == (1, 0, 2)
        assert page.locator("tbody td").nth(1).inner_text().startswith(HOSTILE)
        assert page.locator("thead th").all_inner_texts() == [
            "rank",
            "id",
            "p-value",
            "score",
            "a",
            "b",
            HOSTILE,
            "kind",
        ]
        assert "With 90% confidence, at most" in page.locator(".lead").inner_text()
        assert "Missing values" in page.locator(".warnings").inner_text()
        assert page.evaluate("document.documentElement.scrollWidth") <= 390


def test_it_stays_small_for_many_rows(tmp_path):
    draw = gaussian(0, null=2000, test_null=200_000, test_non_null=50_000, width=2)
    run(draw, ecot.score(symmetry="fixed")(lambda view, rng: lambda x: x.sum(axis=1))).save_report(tmp_path / "page")
    assert "holds the first 200 of 5" in (tmp_path / "page").read_text()
    assert (tmp_path / "page").stat().st_size < 100_000


@pytest.mark.parametrize(
    "make",
    [
        lambda: ecot.from_scores([], [1]),
        lambda: ecot.from_scores([1, 1], [1, 1]),
        lambda: ecot.from_scores([np.inf, -np.inf], [0, np.inf]),
        lambda: run(gaussian(0), ecot.method("ecot-oc", learner="knn")),
        lambda: run(gaussian(0), ecot.method("cfbh", learner="ridge", repeats=2)).at(0.3),
        lambda: run(gaussian(0), "auto", groups={"test": [0, 1] * 20, "null": [0, 1] * 30}),
        lambda: ecot.conformal_test(["free cash"], ["a lamp", "a kettle"] * 9),
        lambda: ecot.conformal_test(np.ones((2, 3, 3)), np.zeros((30, 3, 3))),
    ],
)
def test_every_kind_of_result_has_a_view(make):
    view = make()._repr_html_()
    assert "test rows are reported as non-null" in view
    assert "<html" not in view


def test_an_input_is_never_overwritten(tmp_path):
    (rows := tmp_path / "rows").write_text("a,y\n1,0\n2,\n")
    done = CliRunner().invoke(main, ["run", str(rows), "--label", "y", "--report", str(rows)])
    assert (done.exit_code, rows.read_text()) == (2, "a,y\n1,0\n2,\n")
