"""Bytes and data frames to a `Table` of named columns."""
