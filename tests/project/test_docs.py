import re
from pathlib import Path

import nbclient
import nbformat
import numpy as np
import pytest
from markdown.extensions.toc import slugify
from snippets import check_snippet, need_hosts

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


SNIPPETS = {
    f"{page.name} {number}": code
    for page in PAGES
    for number, code in enumerate(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL), 1)
}


@pytest.mark.parametrize("name", SNIPPETS)
def test_a_snippet_gives_the_right_image(name, request):
    check_snippet(name, SNIPPETS[name], request)


def test_every_flag_in_the_docs_exists(command, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    known = set(re.findall(r"--[a-z-]+", "".join(command(name, "--help")[1] for name in ("batch", "center"))))
    quoted = " ".join(re.findall(r"`--.*?`|^tomodsm .*", "\n".join(page.read_text() for page in PAGES), re.MULTILINE))
    assert set(re.findall(r"(?<![\w-])--[a-z][a-z-]*", quoted)) - known == {"--debug"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_a_page_and_a_heading(page):
    def anchors(path):
        return {slugify(title, "-") for title in re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)}

    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_and_shows_pictures(path, request, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    need_hosts("\n".join(cell.source for cell in notebook.cells), request)
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=240)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not [output for output in outputs if "Warning" in output.get("text", "")]


def test_the_first_scan_prints_what_its_page_shows(tomopy, tmp_path, monkeypatch, command):
    """In the page, ... stands for any text. Numbers may differ by 5%."""
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs" / "first-scan.md").read_text()
    exec(re.search(r'python -c "(.*)"', page)[1])
    sessions = re.findall(r"```console\n\$ tomodsm (.*?)\n(.*?)```", page, re.DOTALL)
    assert len(sessions) == 3
    for words, shown in sessions:
        status, printed, _ = command(*words.split())
        texts, numbers = (parts := re.split(r"(\d+\.\d+)", shown))[::2], parts[1::2]
        pattern = r"(\d+\.\d+)".join(re.escape(text).replace(re.escape("..."), ".*?") for text in texts)
        assert status == 0
        found = re.match(pattern, printed, re.DOTALL)
        assert found, printed
        np.testing.assert_allclose(np.array(found.groups(), float), np.array(numbers, float), rtol=0.05)
    assert (tmp_path / "tooth-compare.png").exists()
