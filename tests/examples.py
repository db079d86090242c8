"""Running the examples of a page of the manual.

A block of ``text`` shows what the block before it prints. To rewrite those blocks, and the pictures that the examples
save, run ``python -m tests.examples PAGE...``.
"""

import contextlib
import io
import re
import shlex
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest

from jkengine.cli.main import main

BLOCK = re.compile(r"^```(\w+) ?(.*?)\n(.*?)^```", re.M | re.S)
NUMBER = re.compile(r"(-?\d[\d,]*\.?\d*(?:e[-+]\d+)?)")
VARIES = re.compile(r"(?<=certificate )\S+|\S+(?= s$)", re.M)


def write_users_files(folder):
    returns = np.random.default_rng(0).normal([0.008, 0.003, 0.004], [0.045, 0.015, 0.04], (120, 3))
    dates = pd.date_range("2010-01-31", periods=120, freq="ME", name="Date")
    pd.DataFrame(returns, dates, ["Stocks", "Bonds", "Gold"]).to_csv(folder / "returns.csv")
    (folder / "weights.csv").write_text("Stocks,0.5\nBonds,0.3\nGold,0.2\n")


def run_command(line):
    program, *arguments = shlex.split(line)
    with pytest.raises(SystemExit) as stopped:
        main(arguments)
    assert (program, stopped.value.code) == ("jkengine", 0), line


def outputs(page, folder):
    """Run every example. Yield each block of text, with what the example before it printed."""
    matplotlib.use("Agg")
    namespace, printed = {"__name__": "example"}, io.StringIO()
    for block in BLOCK.finditer(page.read_text()):
        language, label, text = block.groups()
        if language == "text":
            yield block, printed.getvalue()
            continue
        with contextlib.redirect_stdout(printed := io.StringIO()):
            if label.startswith("title="):
                (folder / label.split('"')[1]).write_text(text)
            elif language == "python":
                code = compile(text, page.name, "exec")
                if not label:
                    exec(code, namespace)
            elif language == "sh" and not label:
                # The README's two commands that install are run by .ci/run.
                for line in (line.rpartition("&& .venv/bin/")[2] for line in text.splitlines()):
                    if not line.startswith("pytest"):
                        run_command(line)


def assert_same_output(shown, printed):
    """But for certificates, seconds and a number's last digit, which depend on the processor."""
    ours, theirs = (NUMBER.split(" ".join(VARIES.sub("", text).split())) for text in (shown, printed))
    assert ours[::2] == theirs[::2], printed
    for one, other in zip(ours[1::2], theirs[1::2], strict=True):
        digits, _, exponent = one.partition("e")
        last_digit = 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2]))
        assert abs(float(one.replace(",", "")) - float(other.replace(",", ""))) <= 1.01 * last_digit, printed


def run_page(page, folder):
    for block, printed in outputs(page, folder):
        assert_same_output(block[3], printed)


def rewrite(page):
    text = page.read_text()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for block, printed in reversed(list(outputs(page, Path(folder)))):
            text = text[: block.start(3)] + re.sub(r" +$", "", printed, flags=re.M) + text[block.end(3) :]
        for picture in re.findall(r"!\[.*?\]\((.*?)\)", text):
            if Path(Path(picture).name).exists():
                shutil.copy(Path(picture).name, page.parent / picture)
    page.write_text(text)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in sys.argv[1:]:
        rewrite(Path(name).resolve())
