"""Building shards and tables from stored or staged fingerprints."""
