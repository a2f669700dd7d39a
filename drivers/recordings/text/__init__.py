"""Stamped tables in CSV and TUM files."""
