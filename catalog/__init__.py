"""A catalog's snapshots: reading one, and committing the next."""
