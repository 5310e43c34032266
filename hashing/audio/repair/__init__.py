"""Reading on past damage, and keeping the time right."""
