"""Judges a study's statistics against R, in situations chosen to be hard. Start at command.py."""
