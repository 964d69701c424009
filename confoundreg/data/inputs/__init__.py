"""Users' tables and arrays: their columns, their labels and their gaps."""
