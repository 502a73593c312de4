"""Checks of a stage or a device, and the causes of a receiver's errors."""
