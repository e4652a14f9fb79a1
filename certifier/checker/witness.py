"""The former names."""

from todkit.certifier.checker.lower_bounds.witness import (
    check_witness,
    may_alternate,
    most_steps,
    stated_plants,
    steps_on,
)

__all__ = ["check_witness", "may_alternate", "most_steps", "stated_plants", "steps_on"]
