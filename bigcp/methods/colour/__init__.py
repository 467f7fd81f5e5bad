"""Colour as brightness and two colour differences, under one kernel."""
