"""The shared parts for an outcome with several categories."""
