"""Balanced truncation and plug-ins for pyMOR."""
