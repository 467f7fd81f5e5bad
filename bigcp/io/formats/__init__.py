"""A module for each format, or a folder where it has several files; ``table`` lists them."""
