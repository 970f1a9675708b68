"""Parquet: pyarrow reads and writes it, but for a short cut through columns of vectors."""
