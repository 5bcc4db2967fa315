"""The response, or the impedance, over frequency."""
