"""Building shards, tiers and tables from stored or staged fingerprints."""
