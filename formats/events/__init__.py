"""Event timing files: tables and logs, FSL's and AFNI's onset files, and SPM's conditions."""

from .base import EventTable, Layout, Place, write_events
from .read import read_events

__all__ = ["EventTable", "Layout", "Place", "read_events", "write_events"]
