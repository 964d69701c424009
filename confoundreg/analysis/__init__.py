"""From a model's data and arguments to a finished fit, with its notes and all that results show."""
