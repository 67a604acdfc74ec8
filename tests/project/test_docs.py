import re
from pathlib import Path

import nbclient
import nbformat
import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def need_hosts(code, request):
    for host in ("tomopy", "astra"):
        if f"import {host}" in code:
            request.getfixturevalue(host)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text()], ids=lambda page: page.name
)
def test_the_python_on_a_page_runs_and_makes_an_image(page, request):
    code, names = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)), {}
    need_hosts(code, request)
    exec(code, names)
    assert names["image"].max() > 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    assert [
        link for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()) if not (page.parent / link).exists()
    ] == []


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_and_shows_pictures(path, request, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    need_hosts("\n".join(cell.source for cell in notebook.cells), request)
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=240)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not [output for output in outputs if "Warning" in output.get("text", "")]
