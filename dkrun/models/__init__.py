"""The equation that a config describes: species and their terms in a box."""
