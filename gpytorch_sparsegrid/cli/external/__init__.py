"""The problem file, and simulators that are other programs."""
