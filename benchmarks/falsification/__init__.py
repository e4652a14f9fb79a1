"""Tries to break certificates: the exported C against the stated plant, with an adversary.

docs/falsification.md has the method. Imports: todkit's public figures and flashed numbers, and
nothing of the checker, the solver or the simulator. Only a planted fault reaches into the checker.
"""
