"""Fitting, diagnosing and saving. Nothing here names a model."""
