"""Build the manual as a site that needs no network: ``python3 run.py docs``.

The pages are plain Markdown, written to be read in the repository. This gathers them for Sphinx,
and adds what only a site has:

- navigation, from the groups under the README's "Manual";
- a page for each source file that the manual links to;
- each command's help, and a page of docstrings for each row of the reference's Python table.

Any warning, such as of a broken link, fails the build.
"""

import inspect
import os
import re
import shutil
import sys
import tempfile
from pathlib import Path

import click
from pygments.lexers import find_lexer_class_for_filename
from sphinx.cmd.build import build_main

import qrgap
from qrgap.cli.main import cli

HERE = Path(__file__).resolve().parent
ROOT = HERE.parent.parent
README, REFERENCE = ROOT / "README.md", ROOT / "docs/reference.md"
PAGES = [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]
# A match with no group is code or a picture, in which nothing is a link.
LINK = re.compile(r"^`{3,}(?s:.*?)^`{3,}$|`[^`\n]*`|!\[.*?\)|\]\((?!\w+:|#)([^)#]+)", re.MULTILINE)
NAMED_FILE = re.compile(r'^```(\w+) title="(.+)"$', re.MULTILINE)
# Methods that qrgap's layers call on each other, and that may change.
INTERNAL = (
    "add_note, check_fit, check_variables, chooser, clauses, clip, "
    "cost_parts, decisions, extended, later_keys, outward, padded, routes, with_traceback, within"
)


def place(path: Path) -> Path:
    """Return where a file of the repository has its page."""
    if path == README:
        return Path("index.md")
    name = path.relative_to(ROOT)
    return name if path in PAGES else Path("source", f"{name}.md")


def relink(text: str, folder: Path, page: Path, linked: set[Path]) -> str:
    """Point the links of a text from `folder` at pages of the site, and note them in `linked`."""

    def moved(found: re.Match[str]) -> str:
        if not found[1]:
            return found[0]
        linked.add(target := (folder / found[1]).resolve())
        return "](" + Path(os.path.relpath(place(target), page.parent)).as_posix()

    return LINK.sub(moved, text)


def source_page(path: Path) -> str:
    """Return a page that shows a file, or lists a folder's files."""
    top = f"---\norphan: true\nnosearch: true\n---\n# `{path.relative_to(ROOT).as_posix()}`\n\n"
    if path.is_dir():
        files = sorted(each.name for each in path.iterdir() if each.is_file())
        return top + "".join(f"- [`{name}`]({path.name}/{name})\n" for name in files)
    lexer = find_lexer_class_for_filename(path.name)
    language = lexer.aliases[0] if lexer else "text"
    return f"{top}`````{language}\n{path.read_text(encoding='utf-8-sig')}\n`````\n"


def section(page: Path, title: str) -> str:
    return page.read_text(encoding="utf-8").split(f"\n## {title}\n")[1].split("\n## ")[0]


def toctree(entries: list[str], *options: str) -> str:
    return "\n".join(["\n```{toctree}", *options, "", *entries, "```\n"])


def navigation() -> str:
    """Return the README's groups of pages, with the generated pages after the reference."""
    trees = []
    for caption, row in re.findall(r"^\| \*\*(.+?)\*\* \|(.*)", section(README, "Manual"), re.M):
        entries = re.findall(r"\]\((\S+\.md)\)", row)
        if "docs/reference.md" in entries:
            after = entries.index("docs/reference.md") + 1
            entries[after:after] = ["commands/index", "python/index"]
        trees.append(toctree(entries, ":hidden:", f":caption: {caption}"))
    return "".join(trees)


def entry(name: str) -> str:
    if inspect.isclass(getattr(qrgap, name)):
        members = f"   :members:\n   :exclude-members: {INTERNAL}\n"
        return f".. autoclass:: {name}\n{members}\n"
    return f".. autofunction:: {name}\n\n"


def generated_pages() -> dict[Path, str]:
    """Return the pages that come from `--help` and from the docstrings."""
    pages, topics = {}, []
    for topic, row in re.findall(r"^\| \[(.+?)\](.*)", section(REFERENCE, "Python"), re.M):
        name, title = re.sub(r"\W+", "-", topic.lower()), f"Python: {topic}"
        topics.append(f"{topic} <{name}>")
        pages[Path(f"python/{name}.rst")] = (
            f"{title}\n{'=' * len(title)}\n\n.. currentmodule:: qrgap\n\n"
            + "".join(map(entry, re.findall(r"`(\w+)`", row)))
        )
    for name, command in cli.commands.items():
        context = click.Context(command, info_name=f"qrgap {name}", terminal_width=88)
        text = command.get_help(context)
        pages[Path(f"commands/{name}.md")] = f"# qrgap {name}\n\n```text\n{text}\n```\n"
    pages[Path("python/index.md")] = "# Python names\n" + toctree(topics, ":maxdepth: 2")
    pages[Path("commands/index.md")] = "# Commands\n" + toctree([*cli.commands], ":maxdepth: 1")
    return pages


def link_names(text: str) -> str:
    """Link the reference's names and commands to their generated entries."""
    names = section(REFERENCE, "Python")
    text = text.replace(names, re.sub(r"`(\w+)`", r"{py:obj}`~qrgap.\1`", names))
    return re.sub(r"^\| (`qrgap (\w+).*?`)", r"| [\1](../commands/\2.md)", text, flags=re.MULTILINE)


def gather(folder: Path) -> None:
    """Write all of the site's pages into `folder`."""
    pages, linked = generated_pages(), set()
    for path in PAGES:
        text = relink(path.read_text(encoding="utf-8"), path.parent, place(path), linked)
        text = NAMED_FILE.sub(r"```{code-block} \1\n:caption: \2\n", text)
        pages[place(path)] = text.replace("} csv\n", "} text\n")
    pages[place(README)] += navigation()
    pages[place(REFERENCE)] = link_names(pages[place(REFERENCE)])
    while waiting := [path for path in linked if place(path) not in pages]:
        for path in waiting:
            pages[place(path)] = relink(source_page(path), path.parent, place(path), linked)
    for name, text in pages.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text, encoding="utf-8")
    for picture in ROOT.glob("docs/*.svg"):
        shutil.copy(picture, folder / "docs")


def build(site: Path) -> int:
    """Replace the folder `site` with the manual, and return an exit status."""
    shutil.rmtree(site, ignore_errors=True)
    with tempfile.TemporaryDirectory() as scratch:
        gather(pages := Path(scratch, "pages"))
        folders = ["--conf-dir", HERE, "--doctree-dir", Path(scratch, "trees"), pages, site]
        status = build_main(["--quiet", "--fail-on-warning", *map(str, folders)])
    if not status:
        print(f"Open {site / 'index.html'} in a browser.")
    return status


if __name__ == "__main__":
    sys.exit(build(ROOT / "build/manual"))
