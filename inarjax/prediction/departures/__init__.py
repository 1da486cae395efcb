"""How far each series of a pooled fit leaves the panel's model, by its own evidence."""
