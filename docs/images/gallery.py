"""Draws the pictures of gallery.md, by running its examples: python docs/images/gallery.py"""

import contextlib
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).resolve().parent
BLOCK = re.compile(r"(?:<!-- file: (\S+) -->\n)?```(\w+)\n(.*?)```", re.DOTALL)

with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
    variables = {}
    for name, language, code in BLOCK.findall((HERE.parent / "gallery.md").read_text()):
        if name:
            Path(name).write_text(code)
        elif language == "python":
            exec(code, variables)
        else:
            for line in code.splitlines():
                command = [sys.executable, "-m", "supersplit_client", *line.split()[1:]]
                subprocess.run(command, check=True)
        for picture in Path().glob("*.png"):
            shutil.move(picture, HERE / picture.name)
