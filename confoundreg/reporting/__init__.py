"""Summary tables and their exports."""
