"""How large a design and its files may be."""

MAX_SENSORS = 32
MAX_ACTUATORS = 16
MAX_STATES = 64
MAX_CONTROLLER_STATES = 32
MAX_INPUT_DELAY = 16
MAX_DELAY = 200
"""Samples of dead time, or of latency."""

MAX_DRIFT = 0.25
MAX_LOADS = 16
MAX_GAINS = 256
MAX_CORNERS = 64
MAX_SAMPLES = 10_000_000
MAX_TIMEOUT = 30_000
MAX_WINDOW = 10_000
"""Samples in a relay's window."""

MAX_NAME_LENGTH = 48
MAX_LABEL_LENGTH = 200

MAX_SIDE = 128
"""Rows or columns of any matrix. Checked first, before a matrix is converted or inflated."""

MAX_DESIGN_BYTES = 16 << 20
"""Holds the largest design within the limits above, with every digit written out."""

MAX_ENTRIES = 600_000
"""Likewise, counted by commas, so that a huge matrix is refused before it is parsed."""

MAX_CSV_BYTES = 1 << 20
MAX_MODEL_BYTES = 64 << 20
"""A `.mat` or `.npz` file, which may hold a whole workspace beside the plant."""

MAX_VARIABLES = 10_000
MAX_VARIABLE_BYTES = 1 << 20
"""One matrix of such a file, inflated."""
