"""The search for a certificate. Start reading at `stages`, which lists what is tried, in order.

A stage proposes something, and the checker accepts or rejects it at once. `state` keeps the best
certificate so far and the log, and `failures` names the ways in which a stage can come to nothing.
`plan` says which methods a design can afford. Each method fills a `draft` with its `bounds` and
`floors`, from the matrices that one of the `engines` finds. `modelling` and `enclosure` turn the
checker's exact loop into floating point for them, and `witness` looks for the opposite of a proof.

Imports: checker, solver, export.
"""
