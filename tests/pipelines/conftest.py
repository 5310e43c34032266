from support.nights import decoded, first_night, night, sabotage, warm_pool  # noqa: F401
