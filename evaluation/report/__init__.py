"""The report that `evaluate` writes."""
