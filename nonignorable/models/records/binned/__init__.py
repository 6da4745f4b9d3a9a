"""The parts that the selection models share."""
