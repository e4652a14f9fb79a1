"""Logs as people save them.

`table` finds the rows and headings, `cells` reads numbers and times, and `columns` judges what each
column holds. `reader` joins them, and gives `signals`.
"""
