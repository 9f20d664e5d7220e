"""The saved format, and what may leave a secure server."""
