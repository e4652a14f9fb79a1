"""The companion proof, for a loop with one gain on a plant that stays the same.

A run is the sum of two. The companion starts at the equilibrium and takes all the bounded
disturbances, and `settling.py` bounds it by impulse responses. The difference takes none, and
`convergence.py` shows that it dies out. Both work on one cell of the stated plants at a time.
"""
