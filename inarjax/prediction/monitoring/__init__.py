"""Alarms for counts that come after a fit."""
