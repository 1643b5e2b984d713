"""What MkDocs needs to make a site of pages that are written to be read in the repository.

The site needs no network and no server: formulas become MathML, and the search runs from files.
"""

import html
import json
import logging
import os
import re
from pathlib import Path

import griffe
from latex2mathml.converter import convert
from mkdocs.structure.files import File, InclusionLevel

ROOT = Path(__file__).resolve().parents[2]
DOCS = ROOT / "docs"
TOP_PAGES = {ROOT / "README.md": "index.md", ROOT / "CONTRIBUTING.md": "contributing.md"}
# Objects that tvopt returns. Their constructors are private.
RETURNED = {"Batch", "Certificate", "Conflict", "Constants", "Guarantee", "Run", "Study", "Tracker"}
LINK = re.compile(r"(?<=\]\()(?!https?:)[^)#\s]+(?=[)#])")
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
WORKER = "assets/javascripts/worker-from-text.js"

log = logging.getLogger("mkdocs.hooks")


def on_config(config):
    config.extra["polyfills"] = [WORKER]  # in place of one from the network


def on_files(files, config):
    """Adds the reference, and a page for whatever outside `docs/` a page links to."""
    waiting = [*TOP_PAGES, *DOCS.glob("*.md")]
    seen = set(waiting)
    while waiting:
        path = waiting.pop()
        uri = uri_of(path)
        if path.is_dir() or path.suffix == ".md":
            text = contents(path) if path.is_dir() else path.read_text("utf-8")
            linked = {(path.parent / link).resolve() for link in LINK.findall(text)}
            outside = {each for each in linked - seen if each.exists() and is_outside(each)}
            waiting += outside
            seen |= outside
            text = with_site_links(text, path)
        else:
            text = listing(path)
        if former := files.get_file_from_path(uri):
            files.remove(former)
        files.append(generated(config, uri, text))
    files.append(generated(config, "reference.md", reference()))


def on_page_content(content, page, **_):
    def as_mathml(match):
        display = "block" if match[1] == "div" else "inline"
        mathml = convert(html.unescape(match[2]), display=display)
        if "\\" in mathml:
            log.warning("%s: an unknown command in the formula %s", page.file.src_uri, match[2])
        return mathml

    return FORMULA.sub(as_mathml, content)


def on_post_build(config):
    """A page that is opened as a file may start a worker from text, but not from another file."""
    site = Path(config.site_dir)
    [search] = site.glob("assets/javascripts/workers/search.*.min.js")
    source = f"URL.createObjectURL(new Blob([{json.dumps(search.read_text('utf-8'))}]))"
    worker = f"window.Worker = class extends Worker {{ constructor() {{ super({source}); }} }};"
    (site / WORKER).write_text(f'if (location.protocol === "file:") {worker}', "utf-8")


def generated(config, uri, text):
    inclusion = InclusionLevel.NOT_IN_NAV if uri.startswith("source/") else InclusionLevel.INCLUDED
    return File.generated(config, uri, content=text, inclusion=inclusion)


def is_outside(path):
    return not path.is_relative_to(DOCS)


def uri_of(path):
    if not is_outside(path):
        return path.relative_to(DOCS).as_posix()
    return TOP_PAGES.get(path) or f"source/{path.relative_to(ROOT).as_posix()}.md"


def with_site_links(text, path):
    def moved(match):
        target = (path.parent / match[0]).resolve()
        if not target.exists():
            return match[0]  # MkDocs reports it
        return Path(os.path.relpath(uri_of(target), Path(uri_of(path)).parent)).as_posix()

    return LINK.sub(moved, text)


def contents(folder):
    scripts = [each.name for each in sorted(folder.glob("*.py"))]
    links = "".join(f"- [`{name}`]({folder.name}/{name})\n" for name in scripts)
    return f"# `{folder.relative_to(ROOT).as_posix()}`\n\n{links}"


def listing(path):
    language = "python" if path.suffix == ".py" else "text"
    title, text = path.relative_to(ROOT).as_posix(), path.read_text("utf-8")
    return f"---\nsearch:\n  exclude: true\n---\n# `{title}`\n\n````{language}\n{text}````\n"


def reference():
    """An entry for each public name, which mkdocstrings fills from the docstrings."""
    package = griffe.load("tvopt", search_paths=[ROOT])
    entries = [
        "# Classes and functions",
        "See also [the names by task](api.md), and [the methods' options](methods.md#options).",
    ]
    for module in (package, package["theory"], package["torch"]):
        for name in sorted(map(str, module.exports), key=str.lower):
            if not module[name].is_module:
                options = "\n    options: {merge_init_into_class: false}" * (name in RETURNED)
                entries.append(f"::: {module.path}.{name}{options}")
    return "\n\n".join(entries)
