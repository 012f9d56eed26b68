"""The stream file: its typed sections, and reading and writing it."""
