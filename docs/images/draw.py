"""Draws a tutorial's pictures by running its code: python docs/images/draw.py gallery

plan.py and superiorization.py draw the pictures that no tutorial's code saves.
"""

import contextlib
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).resolve().parent
BLOCK = re.compile(r"(?:<!-- file: (\S+) -->\n)?```(\w+)\n(.*?)```", re.DOTALL)

page = (HERE.parent / "tutorials" / f"{sys.argv[1]}.md").read_text(encoding="utf-8")
with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
    variables = {}
    for name, language, code in BLOCK.findall(page):
        if name:
            Path(name).write_text(code)
        elif language == "python":
            exec(code, variables)
        elif language == "sh":
            subprocess.run(["bash", "-c", code])  # some are meant to end as infeasible
    for picture in Path().glob("*.png"):
        shutil.move(picture, HERE / picture.name)
