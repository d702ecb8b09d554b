"""The API reference shows every public name and no other, and leaves no option undescribed."""

import dataclasses
import inspect
import re
from functools import reduce
from pathlib import Path

import pytest

import grahtp
from grahtp.cli.arguments import parser

PAGES = (Path(__file__).parents[1] / "docs/api").glob("*.md")
SHOWN = {
    name: reduce(getattr, name.split("."), grahtp)
    for page in sorted(PAGES)
    for name in re.findall(r"^::: grahtp\.(\S+)", page.read_text("utf-8"), re.M)
}


def described(thing, section):
    """The names that a section of a docstring describes, or None if there is no such section."""
    found = re.search(
        rf"^{section}\n-+\n(.*?)(^\w+\n-+$|\Z)", inspect.getdoc(thing) or "", re.M | re.S
    )
    return found and re.findall(r"^\**(\w+)$", found[1], re.M)


def test_the_pages_show_exactly_the_public_names():
    modules = [grahtp, *filter(inspect.ismodule, map(vars(grahtp).get, grahtp.__all__))]
    public = {f"{m.__name__}.{name}": getattr(m, name) for m in modules for name in m.__all__}
    shown = set(map(id, [*SHOWN.values(), *modules]))
    assert [name for name, thing in public.items() if id(thing) not in shown] == []
    assert [name for name in SHOWN if f"grahtp.{name}" not in public] == []


@pytest.mark.parametrize("name", [n for n, one in SHOWN.items() if described(one, "Parameters")])
def test_a_list_of_parameters_is_complete(name):
    assert described(SHOWN[name], "Parameters") == list(inspect.signature(SHOWN[name]).parameters)


def test_every_field_and_status_is_described():
    fields = [field.name for field in dataclasses.fields(grahtp.Result)]
    assert described(grahtp.Result, "Attributes") == fields
    assert set(described(grahtp.Status, "Attributes")) == set(grahtp.Status.__members__)


def test_every_flag_has_a_help_text():
    for command in parser()._actions[-1].choices.values():
        assert [action.dest for action in command._actions if not action.help] == []
