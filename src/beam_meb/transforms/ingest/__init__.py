"""What `beam-meb ingest` is made of: a loop for a watched folder, and transforms for messages."""
