"""A controller that hears sensors which only report, over a lossy radio. Imports: harness, wire."""
