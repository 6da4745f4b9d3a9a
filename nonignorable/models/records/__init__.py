"""Models of unit records."""
