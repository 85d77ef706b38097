"""Start a server, solve a generated treatment plan on it in two ways, and stop it.

The default method runs from several starts, and the paper's method from one. The demo runs the
installed commands as a user would, in a temporary folder.
"""

import shlex
import subprocess
import sysconfig
import tempfile
from pathlib import Path

COMMANDS = Path(sysconfig.get_path("scripts"))


def start(line: str, folder: str, **streams) -> subprocess.Popen:
    print(f"\n$ {line}", flush=True)
    program, *arguments = shlex.split(line)
    return subprocess.Popen([COMMANDS / program, *arguments], cwd=folder, text=True, **streams)


def run(line: str, folder: str) -> str:
    process = start(line, folder, stdout=subprocess.PIPE)
    output, _ = process.communicate()
    print(output, end="", flush=True)
    if process.returncode:
        raise SystemExit(process.returncode)
    return output.strip()


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as log:
        line = "supersplit-server --listen 127.0.0.1:0 --state state"
        with start(line, folder, stdout=subprocess.PIPE, stderr=log) as server:
            try:
                if not (ready := server.stdout.readline()):
                    log.seek(0)
                    raise SystemExit(f"The server did not start:\n{log.read()}")
                print(ready, end="")
                where = f"--server {ready.split()[-1]}"
                run("supersplit example planning plan", folder)
                job = run(f"supersplit submit plan/problem.toml --starts 4 {where}", folder)
                run(f"supersplit result {job} --wait --out result {where}", folder)
                print("\nThat was the default, which minimises and proves. Now the paper's method,")
                print("which seeks a feasible point, and nudges the objectives down on the way.")
                job = run(
                    f"supersplit submit plan/problem.toml --method superiorized {where}", folder
                )
                run(f"supersplit result {job} --wait --out superiorized {where}", folder)
            finally:
                server.terminate()
    print("\nThe server has stopped, and the demo's files are gone.")
    print(f"The commands are in {COMMANDS}. To go on, see docs/tutorials/first-plan.md")
    print("and docs/tutorials/superiorization.md.")


if __name__ == "__main__":
    main()
