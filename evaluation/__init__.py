"""Attacks, experiments, their report, and the demo."""
