"""Single-subject, event-related fMRI analysis that measures whether it can be trusted."""

__version__ = "0.1.0"
