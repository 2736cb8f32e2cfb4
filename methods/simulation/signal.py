"""The noiseless response to events. It shares no code with the design matrices that are tested against it."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from ..events import Events
from ..hrf import GammaSum


def evoked(response: GammaSum, events: Events, conditions: Sequence[str], times: Array) -> Array:
    """(times, conditions): the linear sum of the responses to each condition's events."""
    lag = times[:, None] - events.onset
    time, event = np.nonzero((lag >= 0) & (lag < response.length + events.duration))
    values = np.zeros(lag.shape)
    values[time, event] = response.response(lag[time, event], events.duration[event]) * events.amplitude[event]
    return values @ (events.condition[:, None] == np.array(conditions))
