"""The public names explain themselves: what `help`, an editor and the manual's reference show."""

import doctest
import inspect
import pkgutil
import pydoc
import re
import subprocess
import sys

import numpy as np
import pytest

import supersplit as ss
from service.helpers import Server
from supersplit.core.spec import parameters
from supersplit.methods.base import METHODS, OPTIMIZERS
from supersplit.model.arguments import OptionArguments, with_options
from supersplit.model.options import Options
from supersplit.model.schedule import STEPS
from supersplit.objectives.base import OBJECTIVES
from supersplit.sets.base import SETS
from supersplit_client import Client, Job

PACKAGES = ("supersplit", "supersplit.gallery", "supersplit.operators", "supersplit_client")
PACKAGES += ("supersplit_client.report",)
PUBLIC = {
    f"{package}.{name}": item
    for package in PACKAGES
    for name in pkgutil.resolve_name(package).__all__
    if callable(item := pkgutil.resolve_name(f"{package}:{name}")) or inspect.ismodule(item)
}
CALLS = {name: item for name, item in PUBLIC.items() if callable(item)} | {
    f"{cls.__name__}.{name}": method
    for cls in (Client, Job)
    for name, method in inspect.getmembers(cls, inspect.isfunction)
    if not name.startswith("_")
}
del CALLS["supersplit_client.Job"]  # only a client makes one
WITH_OPTIONS = (ss.solve, ss.front, Client.submit, Client.front)


def docstrings(item):
    """Its own, and those of the members that a class defines."""
    members = [getattr(item, name) for name in vars(item)] if inspect.isclass(item) else []
    owners = [item, *(m for m in members if inspect.isroutine(m) or isinstance(m, property))]
    return [inspect.cleandoc(owner.__doc__ or "") for owner in owners]


def arguments(item):
    if inspect.isclass(item) and issubclass(item, Exception):
        item = item.__init__
    given = inspect.signature(item).parameters.values()
    return {p.name: p for p in given if p.name != "self" and p.kind.name[:3] != "VAR"}


def entries(item):
    """Name -> the text after its colon, in the sections Parameters and Attributes."""
    text = inspect.cleandoc(item.__doc__ or "")
    _, *parts = re.split(r"^(\w[\w ]*)\n-{3,}$", text, flags=re.MULTILINE)
    sections = dict(zip(parts[::2], parts[1::2], strict=True))
    listed = sections.get("Parameters", "") + sections.get("Attributes", "")
    lines = re.findall(r"^([\w, ]*\w)(?: : (.*))?\n {4}\S", listed, flags=re.MULTILINE)
    return {name: kind for names, kind in lines if names[0] != " " for name in names.split(", ")}


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("server"), "--workers", 1) as running:
        yield running


@pytest.mark.parametrize("name", PUBLIC)
def test_has_an_example_that_runs(name, request, tmp_path, monkeypatch):
    texts = docstrings(PUBLIC[name])
    assert ">>> " in texts[0] or inspect.ismodule(PUBLIC[name])
    monkeypatch.chdir(tmp_path)
    if any("Client(" in text for text in texts):
        monkeypatch.setenv("SUPERSPLIT_SERVER", request.getfixturevalue("server").address)
    runner, failures = doctest.DocTestRunner(verbose=False), []
    for text in texts:
        names = {"np": np, "ss": ss, "__name__": "__main__"}
        examples = doctest.DocTestParser().get_doctest(text, names, name, None, 0)
        runner.run(examples, out=failures.append)
    assert not failures, "".join(failures)


@pytest.mark.parametrize("name", CALLS)
def test_documents_each_parameter(name):
    """A class may leave one to its bases, and a function its options to `solve`."""
    item = CALLS[name]
    sources = [*getattr(item, "__mro__", [item]), *[ss.solve] * (item in WITH_OPTIONS)]
    documented = {key for source in sources for key in entries(source)}
    assert not arguments(item).keys() - documented
    if inspect.isfunction(item):
        assert not entries(item).keys() - arguments(item).keys()


@pytest.mark.parametrize("name", CALLS)
def test_states_the_defaults_that_it_has(name):
    item = CALLS[name]
    for key, kind in entries(item).items():
        if stated := kind.partition(", default ")[2]:
            assert eval(stated, {"inf": np.inf}) == arguments(item)[key].default, key


@pytest.mark.parametrize("name", PUBLIC)
def test_help_is_readable(name):
    text = pydoc.plain(pydoc.render_doc(PUBLIC[name]))
    signatures = "\n".join(re.findall(r"^[ |]*\w+\(.*", text, flags=re.MULTILINE))
    assert not re.findall(r".*(?: at 0x|<factory>|<class |dtype\[|Annotated\[).*", signatures)


@pytest.mark.parametrize("function", WITH_OPTIONS)
def test_a_signature_has_every_option(function):
    shown = arguments(function)
    assert all(shown[name].default == default for name, (_, default) in parameters(Options).items())
    assert "gap: float = 0.001, " in pydoc.render_doc(function)
    assert arguments(with_options(function)) == shown


def test_an_editor_is_told_of_every_option():
    assert list(OptionArguments.__annotations__) == list(parameters(Options))


def test_the_clients_signatures_cost_no_import_of_numpy():
    script = "import sys; from supersplit_client import Client; sys.exit('numpy' in sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_class_shows_its_own_arguments_first_and_without_their_checks():
    assert str(inspect.signature(ss.Ball)).startswith(
        "(center: float | ndarray = 0.0, *, radius: float, on: str | Block, name:"
    )


def test_every_name_that_can_be_chosen_is_listed():
    choices = [parameters(Options)[name][0].choices for name in ("preconditioner", "order")]
    catalogues = [catalogue.entries() for catalogue in (METHODS, OPTIMIZERS, STEPS)]
    words = set(re.findall(r"[\w+-]+", ss.solve.__doc__))
    assert not {name for names in (*choices, *catalogues) for name in names} - words
    assert not ss.gallery.EXAMPLES.entries().keys() - ss.gallery.__doc__.split()
    for kind, cls in (*SETS.entries().items(), *OBJECTIVES.entries().items()):
        assert f"kind is `{kind}`" in " ".join(cls.__doc__.split())
