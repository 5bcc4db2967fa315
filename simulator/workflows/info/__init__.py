"""What a file holds, without solving it."""
