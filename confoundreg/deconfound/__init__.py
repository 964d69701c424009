"""From raw columns to a whitened design: the controls, the directions, and their weights."""
