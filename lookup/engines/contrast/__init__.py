"""The search engine of the `contrast` scheme."""
