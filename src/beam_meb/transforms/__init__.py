"""Thin Beam transforms over the geometry and the records."""
