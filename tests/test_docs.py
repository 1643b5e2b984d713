import importlib.util
import inspect
import re
import tomllib
from pathlib import Path

import pytest

import tvopt

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
ARCHITECTURE = (ROOT / "docs/architecture.md").read_text("utf-8")
PUBLIC = {
    prefix + name: getattr(module, name)
    for prefix, module in [("", tvopt), ("theory.", tvopt.theory)]
    for name in module.__all__
}


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [*filter(python_blocks, PAGES)], ids=lambda page: page.name)
def test_the_code_of_each_page_runs(page, tmp_path, monkeypatch):
    if page.name == "libraries.md":
        for library in ("cvxportfolio", "dccp", "pypfopt", "skfolio"):
            pytest.importorskip(library, reason="`make programs` runs this page")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for number, block in enumerate(python_blocks(page), 1):
        if "import torch" in block and not importlib.util.find_spec("torch"):
            continue  # `make test-torch` runs it
        exec(compile(block, f"{page.name}, block {number}", "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            words = [re.sub(r"\]\(.*?\)|[^\w -]", "", heading) for heading in headings]
            assert anchor in [each.lower().replace(" ", "-") for each in words]


@pytest.mark.parametrize("name", PUBLIC)
def test_each_public_name_has_a_docstring_and_a_place_in_the_api_page(name):
    listed = " ".join(re.findall(r"`([^`]+)`", (ROOT / "docs/api.md").read_text("utf-8")))
    named = {name: PUBLIC[name]}
    if inspect.isclass(PUBLIC[name]):
        members = inspect.getmembers(PUBLIC[name], lambda each: isinstance(each, property))
        members += inspect.getmembers(PUBLIC[name], inspect.isroutine)
        named |= {key: each for key, each in members if key in vars(PUBLIC[name]) and key[0] != "_"}
    for key, each in named.items():
        assert each.__doc__, key
        assert re.search(rf"\b{key}\b", listed), key


@pytest.mark.parametrize(
    ("index", "entry", "pattern"),
    [
        ("README.md", "](docs/{})", "docs/*.md"),
        ("mkdocs.yml", ": {}\n", "docs/*.md"),
        ("docs/gallery.md", "](../examples/{})", "examples/*.py"),
    ],
)
def test_every_page_and_example_is_listed(index, entry, pattern):
    text = (ROOT / index).read_text("utf-8")
    assert [path.name for path in ROOT.glob(pattern) if entry.format(path.name) not in text] == []


def test_the_files_that_the_architecture_names_exist():
    paths = re.findall(r"`([\w.]+/[\w./]*|\w+\.(?:py|toml))`", ARCHITECTURE)
    missing = [p for p in paths if not (ROOT / "tvopt" / p).exists() and not (ROOT / p).exists()]
    assert paths and missing == []


def test_the_classes_that_the_architecture_names_exist():
    source = "".join(path.read_text("utf-8") for path in ROOT.glob("tvopt/**/*.py"))
    named = set(re.findall(r"`([A-Z][a-z]\w+)[`(]", ARCHITECTURE))
    assert named and named - set(re.findall(r"^class (\w+)", source, re.MULTILINE)) == set()


def test_the_architecture_has_the_layers_that_the_linter_checks():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
    table = ARCHITECTURE.split("## Layers")[1].split("##")[0]
    cells = re.findall(r"^\| (`.*?) \|", table, re.MULTILINE)
    layers = [" | ".join(re.findall(r"`(\w+)", cell)) for cell in cells]
    assert layers == project["tool"]["importlinter"]["contracts"][0]["layers"]
