"""Result files, and what decides whether a stored frame may be used again."""
