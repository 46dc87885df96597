"""The manual's examples run, and what it points to exists."""

import doctest
import importlib
import pkgutil
import re
import shlex

import pytest
from click.testing import CliRunner

import ecot_framework as ecot
from ecot_framework.cli import main
from tests.support import ROOT, blocks

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_a_pages_python_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    space = {"__name__": "__main__"}
    with ecot.register():  # Whatever the page registers ends with it.
        for block in blocks(page, "python"):
            exec(compile(block, str(page), "exec"), space)
    assert "ecot" in space


def test_the_commands_use_flags_that_exist():
    lines = [line for page in PAGES for block in blocks(page, "sh") for line in block.replace("\\\n", "").splitlines()]
    commands = [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("ecot ")]
    assert len(commands) > 10
    for words in commands:
        assert CliRunner().invoke(main, [*words, "--help"]).exit_code == 0, words


def prose(page):
    """The page without its code blocks, in which a comment would look like a heading."""
    return re.sub(r"(?ms)^```.*?^```", "", page.read_text(encoding="utf-8"))


def anchors(page):
    """The anchor of each heading, as GitHub makes it. `mkdocs build --strict` checks its own."""
    headings = re.findall(r"(?m)^#+ (.+)$", prose(page))
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def resolves(link, page):
    path, _, anchor = link.partition("#")
    target = page.parent / path if path else page
    return target.exists() and (not anchor or anchor in anchors(target))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_links_resolve(page):
    links = re.findall(r"\]\(([^)\s]+)\)", prose(page))
    assert [link for link in links if "://" not in link and not resolves(link, page)] == []


def test_a_link_to_a_missing_page_or_heading_does_not_resolve():
    readme = ROOT / "README.md"
    assert resolves("docs/quick-start.md#how-many-nulls", readme)
    assert not resolves("docs/index.md#no-such-heading", readme)
    assert not resolves("docs/no-such-page.md", readme)


def test_the_readme_and_the_navigation_list_every_page():
    names = {page.name for page in (ROOT / "docs").glob("*.md")}
    assert set(re.findall(r"[\w-]+\.md", (ROOT / "mkdocs.yml").read_text())) == names
    # The page of docstrings is empty until mkdocs fills it.
    assert set(re.findall(r"docs/([\w-]+\.md)", prose(ROOT / "README.md"))) == names - {"docstrings.md"}


def test_the_tests_that_the_manual_names_exist():
    source = "".join(path.read_text() for path in (ROOT / "tests").rglob("test_*.py"))
    named = re.findall(r"`(test_\w+)`", (ROOT / "docs/guarantees.md").read_text())
    assert named
    assert [name for name in named if f"def {name}(" not in source] == []


def test_the_docstrings_examples():
    modules = [importlib.import_module(m.name) for m in pkgutil.walk_packages(ecot.__path__, "ecot_framework.")]
    results = [doctest.testmod(module) for module in modules]
    assert sum(result.attempted for result in results) > 10
    assert not any(result.failed for result in results)


def test_the_reference_has_every_public_name():
    text = (ROOT / "docs/reference.md").read_text()
    assert [name for name in ecot.__all__ if not re.search(rf"`{name}\b", text)] == []


def test_the_modules_that_the_architecture_names_exist():
    named = re.findall(r"`((?:\w+/)+\w+\.py)`", (ROOT / "docs/architecture.md").read_text())
    assert len(named) > 5
    paths = [ROOT / name if name.startswith("plugins/") else ROOT / "ecot_framework" / name for name in named]
    assert [path for path in paths if not path.is_file()] == []


def test_the_example_with_a_sentence_encoder():
    pytest.importorskip("sentence_transformers", reason='needs the extra "text"')
    page, space = ROOT / "docs/text-and-images.md", {"__name__": "__main__"}
    for block in (blocks(page, "python")[0], *blocks(page, "py")):
        exec(compile(block, str(page), "exec"), space)
    assert space["result"].columns == {"text": "passed to embed"}
