"""What `FayHerriot` does beyond its declaration."""
