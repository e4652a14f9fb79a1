"""A loop on a serial line, or on one chip, with and without time. Imports: harness, wire."""
