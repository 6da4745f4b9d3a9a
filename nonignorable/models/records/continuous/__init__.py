"""The parts that the models of a continuous outcome share."""
