"""The designs that users describe, and how they are read from a frame."""
