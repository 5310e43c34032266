"""Attacks, experiments, reports and the training of the default scheme."""
