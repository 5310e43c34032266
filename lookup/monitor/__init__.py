"""Monitoring a stream: connections, plays and the CSV log."""
