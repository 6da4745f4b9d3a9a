"""What can be worked out from a fit: comparison, checks, sensitivity and prediction."""
