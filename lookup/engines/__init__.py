"""The search engines, one for each family of schemes."""
