"""Errors, files, threads and other things that every layer needs."""
