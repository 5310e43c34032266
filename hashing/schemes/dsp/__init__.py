"""Signal processing for the papers' schemes."""
