"""The parts of station.py. Each planted bug is a branch that tests for a member of `bugs.Bug`."""
