"""Training of the files that `contrast` ships. It is not installed with Earmark."""
