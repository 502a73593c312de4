"""Reading and writing users' files: text, configs, arrays, recordings and codebooks."""
