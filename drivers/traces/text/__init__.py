"""Traces in delimited text. One reader finds the layout of each file from the file itself."""
