"""`python -m app` is the `dfmi` command."""

from app.cli import run_program

run_program()
