"""From transfer functions, and from the systems of other libraries, to the keys of a table."""
