"""The trusted core: decides in exact arithmetic what a certificate proves about a header.

Nothing here imports the solver side or the runtime. Floating point only ever proposes a number or
a matrix, which integer arithmetic then accepts or rejects; `exact.product` also multiplies small
integers in doubles. Numbers in brackets are those of the equations in docs/guarantees.md.
Imports: no other folder.
"""
