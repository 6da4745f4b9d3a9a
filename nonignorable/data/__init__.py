"""Validated tables of counts and of unit records, file reading, and published data."""
