"""Turning YAML, stage specs and checkpoints into live modules, and modules into checkpoints."""
