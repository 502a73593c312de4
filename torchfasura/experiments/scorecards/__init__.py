"""The scorecard: its fixed scenarios, their runs and their tables."""
