"""Searches for errors that take the loop as far as they can: the opposite of a proof."""
