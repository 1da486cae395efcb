"""Results as columns, frames and files."""
