"""From raw columns to the designs that the lassos see. No response is involved."""
