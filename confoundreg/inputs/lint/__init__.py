"""Columns that can be read, but probably do not mean what they would be read as."""
