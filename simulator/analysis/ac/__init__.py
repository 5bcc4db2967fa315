"""The response over frequency."""
