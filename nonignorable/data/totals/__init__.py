"""Rows that total the others, which must never be taken for areas or records."""
