"""The parts from which several models are built."""
