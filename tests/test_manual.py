"""The README, the docs and the notebooks."""

import json
import pathlib
import re

import jax
import pytest
from manual_examples import run
from matplotlib import pyplot
from public_api import exported

ROOT = pathlib.Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_give_what_they_state(page, request):
    if page.stem in ("README", "numpyro"):
        request.getfixturevalue("optimiser_on")
    with jax.enable_x64(False), jax.numpy_rank_promotion("allow"):
        checked = run(page.read_text(), {"__name__": page.stem})
    pyplot.close("all")
    assert checked, "State an output on this page: see manual_examples.py."


@pytest.mark.parametrize(
    "page",
    [
        "```python\n1 / 3  # 0.34\n```",
        "```python\nprint([1, 2])  # [1, 2, 3]\n```",
        "```python\nx = [[1.0]]  # shape (1,)\n```",
        "```python\n{'a': 1.0}  # {'b': 1.0}\n```",
        "```python\nfloat('nan')\n```",
        "```python\nprint('AIC 3.16')\n```\n\n```text\nAIC 3.14\n```",
    ],
)
def test_a_wrong_output_is_noticed(page):
    with pytest.raises(AssertionError):
        run(page, {})


def test_the_readme_links_to_every_page_and_to_nothing_missing():
    targets = {ROOT / link for link in re.findall(r"\]\((.*?)\)", PAGES[0].read_text())}
    assert all(target.exists() for target in targets)
    assert set(ROOT.glob("docs/*.md")) - targets == {ROOT / "docs/index.md"}


def test_the_api_pages_have_every_public_name():
    text = "".join(page.read_text() for page in ROOT.glob("docs/api/*.md"))
    listed = set(re.findall(r"^::: (\S+)", text, re.MULTILINE))
    for path, item in exported():
        assert {path, path.rpartition(".")[0]} & listed, path
        assert item.__doc__, path


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_stored_small_with_figures_and_no_warnings(path):
    cells = [cell for cell in json.loads(path.read_text())["cells"] if cell["cell_type"] == "code"]
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not [o for o in outputs if o["output_type"] == "error" or o.get("name") == "stderr"]
    assert path.stat().st_size < 450_000
    assert f"`{path.stem}`" in (ROOT / "docs/getting-started.md").read_text()
