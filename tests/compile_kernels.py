"""Fill Numba's cache, so that test processes do not each compile the same kernels."""

import jkengine as jk

if __name__ == "__main__":
    etf14 = jk.examples.etf14()
    for problem in (etf14, jk.Portfolio(etf14.scenarios, risk=jk.CVaR()), jk.examples.apl1p()):
        for n in (16, 1024):
            jk.evaluate(problem, jk.solve(problem, n=n), n=16)
    random_costs = jk.TwoStageLP([1], [3], [[1]], [[1]], [1], jk.Normal(3, 0.1), [("q", 0)])
    jk.evaluate(random_costs, [0], n=16)
