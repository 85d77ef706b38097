"""Runs the `python` and `sh` blocks of the README and the manual. `make docs` checks their links.

A page's blocks run in order in one empty folder, and its Python blocks share their variables. A
comment on the line before a block changes what happens to it:

    <!-- not run: why -->    it is passed over
    <!-- file: NAME -->      it is saved as NAME, whatever its language
    <!-- exit: 4 -->         it must end with this exit status

A page that speaks to a server gets a real one, in SUPERSPLIT_SERVER and in place of
localhost:50051.
"""

import json
import os
import re
import subprocess
import sys
import sysconfig
import textwrap
from pathlib import Path

import pytest

from service.helpers import Server

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(
    r"(?:^ *<!-- *(?P<mark>not run|file|exit):? *(?P<value>[^\n]*?) *-->\n+)?"
    r"^ *```(?P<language>\w*)\n(?P<code>.*?)^ *```$",
    re.MULTILINE | re.DOTALL,
)
DEFAULT_SERVER = re.compile(r"(localhost|127\.0\.0\.1):50051")
SPEAKS_TO_A_SERVER = re.compile(
    r"50051|SUPERSPLIT_SERVER|\bClient\(|supersplit (submit|list|gather)|job_array"
)

# One process for a page, so that what an example changes in Python cannot reach other tests.
RUNNER = """
import json, pathlib, subprocess, sys

for block in json.load(sys.stdin):
    if block["mark"] == "file":
        path = pathlib.Path(block["value"])
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(block["code"], encoding="utf-8")
    elif block["language"] == "python":
        exec(compile(block["code"], block["place"], "exec"), sys.modules["__main__"].__dict__)
    else:
        status = subprocess.run(["bash", "-eo", "pipefail", "-c", block["code"]]).returncode
        if status != (int(block["value"]) if block["mark"] == "exit" else 0):
            sys.exit(f"{block['place']} ended with status {status}")
"""


def blocks(page):
    text = page.read_text(encoding="utf-8")
    for match in BLOCK.finditer(text):
        runs = match["language"] in ("python", "sh") and match["mark"] != "not run"
        if runs or match["mark"] == "file":
            line = text.count("\n", 0, match.start("code"))
            place = f"the block at {page.name}:{line}"
            yield match.groupdict() | {"code": textwrap.dedent(match["code"]), "place": place}


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("server"), "--workers", "1") as running:
        yield running


@pytest.mark.parametrize("page", [p for p in PAGES if any(blocks(p))], ids=lambda page: page.stem)
def test_the_examples_run(page, tmp_path, request):
    examples = list(blocks(page))
    environment = {k: v for k, v in os.environ.items() if not k.startswith("SUPERSPLIT_")}
    environment["PATH"] = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    environment["MPLBACKEND"] = "agg"
    if any(SPEAKS_TO_A_SERVER.search(example["code"]) for example in examples):
        address = environment["SUPERSPLIT_SERVER"] = request.getfixturevalue("server").address
        for example in examples:
            example["code"] = DEFAULT_SERVER.sub(address, example["code"])
    for name in ("examples", "proto"):
        (tmp_path / name).symlink_to(ROOT / name)
    done = subprocess.run(
        [sys.executable, "-c", f"exec({RUNNER!r}, {{}})"],
        input=json.dumps(examples),
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, f"{done.stdout[-2000:]}\n{done.stderr[-4000:]}"
