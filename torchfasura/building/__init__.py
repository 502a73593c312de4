"""From a name, a YAML file or a checkpoint to a live receiver, and from one to its description."""
