"""Portfolios under linear constraints and trading costs, with a risk measure or a utility.

Each weight is cut into segments on which |x| and |x − previous| are linear, so all constraints are rows on those.
A scenario's loss is linear in the *features*: the weights, and a last one, the *shift*, which is added to every
scenario's loss. It carries the costs, a shortfall's target, and minus a risk's threshold.
"""
