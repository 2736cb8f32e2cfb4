"""What the steps share: the interface, what passes between steps, and what they leave behind."""

from ...methods.importing import deferring, uncollected

# Nipype imports scipy.io for SPM's files alone, and that is a quarter of its own time.
with uncollected(), deferring("scipy.io"):
    import nipype  # noqa: F401
