# `make hooks` installs these. They run the versions in .venv, so they agree with `make lint`.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: .venv/bin/ruff check --fix --force-exclude
        language: system
        types_or: [python, pyi]
      - id: ruff-format
        name: ruff format
        entry: .venv/bin/ruff format --force-exclude
        language: system
        types_or: [python, pyi]
      - id: layers
        name: layer contracts
        entry: .venv/bin/lint-imports
        language: system
        types: [python]
        pass_filenames: false
