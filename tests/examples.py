"""Running the examples of a page of the manual."""

import re
import shlex

import matplotlib
import numpy as np
import pandas as pd
import pytest

from jkengine.cli.main import main


def write_users_files(folder):
    matplotlib.use("Agg")
    returns = np.random.default_rng(0).normal([0.008, 0.003, 0.004], [0.045, 0.015, 0.04], (120, 3))
    dates = pd.date_range("2010-01-31", periods=120, freq="ME", name="Date")
    pd.DataFrame(returns, dates, ["Stocks", "Bonds", "Gold"]).to_csv(folder / "returns.csv")
    (folder / "weights.csv").write_text("Stocks,0.5\nBonds,0.3\nGold,0.2\n")


def run_command(line):
    program, *arguments = shlex.split(line)
    with pytest.raises(SystemExit) as stopped:
        main(arguments)
    assert (program, stopped.value.code) == ("jkengine", 0), line


def run_page(page, folder):
    namespace = {"__name__": "example"}
    for language, label, text in re.findall(r"^```(\w+) ?(.*?)\n(.*?)^```", page.read_text(), re.M | re.S):
        if label.startswith("title="):
            (folder / label.split('"')[1]).write_text(text)
        elif language == "python":
            code = compile(text, page.name, "exec")
            if label != "not-run":
                exec(code, namespace)
        elif language == "sh" and not label:
            # The README's two commands that install are run by .ci/run.
            for line in (line for line in text.splitlines() if not line.startswith("python3 -m venv")):
                run_command(line)
