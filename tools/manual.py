"""The MkDocs hook that adds the files outside docs/ to the manual, and lists the command's flags.

Links in the Markdown are relative to the repository, so that they also work there. This hook makes
a page for each linked file outside docs/, and points the links to it.
"""

import argparse
import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

from grahtp.cli.arguments import parser

ROOT = Path(__file__).parents[1]
PAGES = {"README.md": "index.md", "CHANGELOG.md": "changelog.md"}
LANGUAGES = {".py": "python", ".pyx": "cython", ".pxd": "cython", ".cff": "yaml", ".toml": "toml"}
FLAGS_PLACEHOLDER = "<!-- flags -->"
FLAG = '<code class="flag">{}</code>'  # the stylesheet keeps it on one line
# Code is matched too, so that something like `f[0](x)` is not taken for a link.
CODE_OR_LINK = re.compile(r"^```.*?^```|`[^`]*`|\]\((?P<path>[\w./-]+)(?=[#)])", re.M | re.S)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the README, the changelog, and a page for each file outside docs/ that is linked."""
    for name, page in PAGES.items():
        files.append(File.generated(config, page, content=(ROOT / name).read_text("utf-8")))
    linked = {
        target(file, match["path"])
        for file in files.documentation_pages()
        for match in CODE_OR_LINK.finditer(file.content_string)
        if match["path"]
    }
    for name in sorted(linked):
        if page_of(name).startswith("source/") and (ROOT / name).is_file():
            files.append(File.generated(config, page_of(name), content=listing(name)))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Point the links of a page into the site, and fill in the flags."""

    def relinked(match: re.Match[str]) -> str:
        if not match["path"]:
            return match[0]
        folder = posixpath.dirname(page.file.src_uri) or "."
        return "](" + posixpath.relpath(page_of(target(page.file, match["path"])), folder)

    if page.file.src_uri.startswith("source/"):
        return markdown
    return re.sub(FLAGS_PLACEHOLDER, lambda _: flags(), CODE_OR_LINK.sub(relinked, markdown))


def target(file: File, link: str) -> str:
    """Return the path in the repository that a link on this page refers to."""
    folder = "" if file.src_uri in PAGES.values() else posixpath.dirname(f"docs/{file.src_uri}")
    return posixpath.normpath(posixpath.join(folder, link))


def page_of(name: str) -> str:
    """Return the path in the site of a file of the repository."""
    if name.startswith("docs/"):
        return name.removeprefix("docs/")
    return PAGES.get(name, f"source/{name}.md")


def listing(name: str) -> str:
    """Return a page that shows a source file with highlighting."""
    language, text = LANGUAGES.get(Path(name).suffix, "text"), (ROOT / name).read_text("utf-8")
    settings = "---\nhide: [navigation, toc]\nsearch: {exclude: true}\n---"
    return f"{settings}\n# `{name}`\n\n````{language}\n{text.rstrip()}\n````\n"


def flags() -> str:
    """Return a section for each command, with a table for each group of its flags."""
    lines = []
    (commands,) = (a for a in parser()._actions if isinstance(a, argparse._SubParsersAction))
    for command in commands.choices.values():
        lines += [f"## {command.prog}", "", prose(command.description), "", prose(command.epilog)]
        for group in command._action_groups:
            if actions := [action for action in group._group_actions if action.dest != "help"]:
                title = group.title[0].upper() + group.title[1:]
                lines += ["", f"### {title}", "", prose(group.description), ""]
                lines += ["| Argument | Meaning |", "| --- | --- |"]
                lines += [f"| {usage(action)} | {prose(action.help)} |" for action in actions]
        lines.append("")
    return "\n".join(lines)


def usage(action: argparse.Action) -> str:
    """Return the names of a flag and the value that it takes."""
    names = ", ".join(map(FLAG.format, action.option_strings))
    if action.nargs == 0:
        return names
    if action.choices and not action.metavar:
        return f"{names}<br>" + ", ".join(f"`{choice}`" for choice in action.choices)
    return f"{names} `{action.metavar or action.dest.upper()}`"


def prose(text: str | None) -> str:
    """Return a help text as Markdown, with the flags that it mentions as code."""
    escaped = re.sub(r"[|*]", r"\\\g<0>", (text or "").replace("%%", "%"))
    return re.sub(r"(?<!\S)--?[a-z]([\w=:-]*\w)?", FLAG.format(r"\g<0>"), escaped)
