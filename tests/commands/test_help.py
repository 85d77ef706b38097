"""What `help` and an editor show."""

import inspect
import pydoc

import pytest

import supersplit as ss
from supersplit.core.spec import parameters
from supersplit.model.arguments import OptionArguments
from supersplit.model.options import Options


def test_an_editor_is_told_of_every_option():
    assert list(OptionArguments.__annotations__) == list(parameters(Options))


@pytest.mark.parametrize("function", [ss.solve, ss.front])
def test_help_lists_every_option(function):
    text = pydoc.plain(pydoc.render_doc(function))
    assert all(f"    {name} (" in text for name in parameters(Options))
    assert "gap (float), by default 0.001: The share" in text
    assert "order ('cyclic' | 'symmetric' | 'random')" in text and " at 0x" not in text


def test_a_class_shows_its_types_without_their_checks():
    shown = {name: p.annotation for name, p in inspect.signature(ss.Box).parameters.items()}
    assert (shown["lower"], shown["on"]) == ("float | ndarray", "str | Block")
