"""The closed loop around the C kernel. Imports: design, files, rounding, native, plots.

`actual_plant`, `stages`, `timing` and `loss_trace` describe what the kernel meets, and
`closed_loop` joins them to it. `monte_carlo`, `trajectory`, `baselines` and `plain` run that loop,
and `budget` says what it spent. `linear` is the same loop without trigger or rounding, and
`horizon` says whether a scenario is too short, or too long to wait for.
"""
