"""The parts of `streamrul demo`."""
