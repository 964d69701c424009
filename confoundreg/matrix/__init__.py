"""Every way to hold a design: as an array, or compact and read in blocks."""
