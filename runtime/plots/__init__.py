"""The drawing behind each result's `plot()` and the report. Importing it loads matplotlib.

Each `draw_` function fills the figure that it is given, sets its height, and returns it.
Imports: design. A result that is drawn hands itself in.
"""
