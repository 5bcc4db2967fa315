"""What causes a drop, and what would cure it."""
