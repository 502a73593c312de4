"""How a checkpoint of version 3 describes a module. The format is released, and is not extended."""
