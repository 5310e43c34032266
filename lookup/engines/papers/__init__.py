"""The search engine of the schemes from the papers."""
