"""From users' tables, formulas and files to plain arrays."""
