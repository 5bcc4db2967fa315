"""The commands that build on the analyses. Each owns its tables and its page."""
