"""From a logged test to a tuned design. Imports: design, files, tuning, plots.

`record` takes the input and the output from a log, and `sensor` says how fine and how noisy the
output is. `model` simulates, `fit` chooses among models, and `doubt` gives the tolerance and the
warnings. `estimate` joins those. `proposal` writes all of it as a design, and `plot` draws it.
"""
