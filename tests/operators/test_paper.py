import re
import subprocess
import sys
from pathlib import Path

COMMAND = Path(__file__).resolve().parents[2] / "examples" / "paper" / "reproduce.py"


def test_the_quick_reproduction(tmp_path):
    arguments = [sys.executable, COMMAND, "--quick", "--out", tmp_path]
    printed = subprocess.check_output(arguments, text=True)

    def figure(pattern):
        return float(re.search(pattern, printed)[1])

    assert "(0.455054, 0.544946)" in printed
    assert "(0.550000, 0.550000)" in printed
    assert figure(r"restarts +ends with norm ([\d.]+)") == 4.3704  # where the circles cross
    assert figure(r"difference from the paper is ([\d.]+)") < 5  # 3, and the noise of few draws
    assert "(9.000, 1.000) after 300" in printed
    assert figure(r"TV of basic at least ([\d.]+)") > 4
    assert len(list(tmp_path.glob("*.png"))) == 5
