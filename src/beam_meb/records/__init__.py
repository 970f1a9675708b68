"""Rows and files: elements to vectors and back, file formats, and the model file."""
