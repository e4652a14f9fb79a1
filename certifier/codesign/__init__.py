"""Co-design: the gains and thresholds that send least, under a certificate.

`finder` runs it all. `starts` gives first designs and `space` those around them. `trials` tries one
on every `cases` entry, `judge` ranks the trials under the user's `requirements`, and `search` draws
the next. On the reports bus, `reporters` takes the place of `search`.

Imports: search and solver, for what a proof will cost and how hard it will be.
"""

from todkit.certifier.codesign.finder import find_design
from todkit.certifier.codesign.result import Found

__all__ = ["Found", "find_design"]
