"""What a worker does with its share of the input, and the command's own worker processes.

Nothing here imports Beam, so those processes can start work while the command is still importing it.
"""
