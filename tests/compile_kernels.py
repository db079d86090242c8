"""Fill Numba's cache, so that test processes do not each compile the same kernels."""

import warnings

import jkengine as jk


def _risks():
    jk.solve(jk.Portfolio(jk.examples.etf14().scenarios, risk=jk.CVaR()), n=16)


def _programs():
    random_costs = jk.TwoStageLP([1], [3], [[1]], [[1]], [1], jk.Normal(3, 0.1), [("q", 0)])
    jk.evaluate(random_costs, jk.solve(random_costs, n=16), n=16)


def _small_samples():
    jk.solve(jk.examples.etf14(), n=16)


def _large_samples():
    etf14 = jk.examples.etf14()
    jk.evaluate(etf14, jk.solve(etf14, n=1024), n=16)


def compile_share(process=0, processes=1):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jk.JKWarning)
        for step in (_risks, _programs, _small_samples, _large_samples)[process::processes]:
            step()


if __name__ == "__main__":
    compile_share()
