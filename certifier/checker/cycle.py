"""The former names."""

from todkit.certifier.checker.lower_bounds.cycle import MOST_ENTRIES, Course, error_columns
from todkit.certifier.checker.lower_bounds.cycle import error_bounds as error_sizes

__all__ = ["MOST_ENTRIES", "Course", "error_columns", "error_sizes"]
