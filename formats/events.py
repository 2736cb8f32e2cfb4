"""Event timing files."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from .errors import InputError
from .tables import read_table, write_table


@dataclass(frozen=True, eq=False)
class EventTable:
    """Seconds, text labels and amplitudes; `values` holds the other columns of numbers."""

    onset: NDArray[np.float64]
    duration: NDArray[np.float64]
    condition: NDArray[np.str_]
    amplitude: NDArray[np.float64]
    values: Mapping[str, NDArray[np.float64]] = field(default_factory=dict)


def read_events(path: Path) -> EventTable:
    """Read BIDS events. A `modulation` column gives the amplitudes."""
    table = read_table(path)
    onset, duration = table.numbers("onset"), table.numbers("duration")
    for line, start, length in zip(table.lines, onset, duration, strict=True):
        if not np.isfinite(start):
            raise InputError(path, "onset must be a number", line)
        if not 0 <= length < np.inf:
            raise InputError(path, f"duration is {length:g}; it must be 0 or more", line)
    values = {}
    for name in table.names:
        with suppress(InputError):
            if name not in ("onset", "duration", "trial_type"):
                values[name] = table.numbers(name)
    amplitude = values.pop("modulation", np.ones(len(onset)))
    return EventTable(onset, duration, np.array(table.texts("trial_type"), str), amplitude, values)


def write_events(path: Path, events: EventTable) -> Path:
    """Write BIDS events."""
    columns = {"onset": events.onset, "duration": events.duration, "trial_type": events.condition, **events.values}
    if (events.amplitude != 1).any():
        columns["modulation"] = events.amplitude
    return write_table(path, list(columns), zip(*columns.values(), strict=True), digits=15)
