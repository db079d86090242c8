"""Two-stage programs that other tools hold as one whole model a scenario."""
