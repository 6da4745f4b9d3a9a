"""Plots, the report, and export."""
