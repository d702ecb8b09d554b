"""Runs the examples of the manual. As a script, it redraws the pictures that they save."""

import contextlib
import re
import shlex
import shutil
import tempfile
from pathlib import Path

from bench.tables import ROOT
from grahtp.cli import main

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])


def blocks(text):
    """Return the language and the code of each block that can be run."""
    return re.findall(r"^```(python|sh)\n(.*?)^```", text, re.M | re.S)


def run(page_blocks):
    """Run Python blocks and grahtp commands in order, in one namespace and the current folder."""
    names = {}
    for language, code in page_blocks:
        if language == "python":
            exec(code, names)
        for line in re.findall(r"^grahtp (.*)", code, re.M):
            assert main(shlex.split(line, comments=True)) == 0, line


def redraw(page):
    """Replace each picture of a page that the page's own examples save under the same name."""
    text = page.read_text("utf-8")
    pictures = [page.parent / link for link in re.findall(r"!\[.*?\]\((.*?)\)", text, re.S)]
    own = [path for path in pictures if any(path.name in code for _, code in blocks(text))]
    if own:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            run(blocks(text))
            for path in own:
                shutil.copyfile(Path(path.name), path)


if __name__ == "__main__":
    for page in PAGES:
        redraw(page)
