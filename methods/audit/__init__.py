"""The null audit: pretend designs on task-free runs, and the false-positive rates that result."""
