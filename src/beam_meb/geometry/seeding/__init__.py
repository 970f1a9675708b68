"""What is learned from one group's sample: gamma, the classes, and a first ball for each. See balls.py."""
