"""Interfile: a text header beside a file of raw numbers."""
