"""Logs of observations, and the table of today's states."""
