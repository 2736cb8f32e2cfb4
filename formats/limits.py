"""The largest inputs that are read. Each is far above real use, and is checked before memory is taken."""

MAX_VOXELS = 2**27  # In one volume: 512 x 512 x 512.
MAX_VOLUMES = 100_000  # In one run.
MAX_SERIES_VALUES = 2**35  # Voxels times volumes in one run.
MAX_TEXT_BYTES = 2**28  # In one table, sidecar or workbook, unpacked.
MAX_TABLE_CELLS = 20_000_000
MAX_EVENTS = 100_000  # In one run.
MAX_EVENT_LINES = 1_000_000  # In one log, of which `where` may keep few.
MAX_EVENT_VOLUMES = 2_000_000  # The volumes that each event of a run spans, summed over its events.
