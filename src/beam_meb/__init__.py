"""Minimum enclosing ball with outliers, for Apache Beam."""
