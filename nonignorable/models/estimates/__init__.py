"""Models of direct estimates."""
