"""The algorithms. Each has a file, which ends with its record. `catalogue.py` lists them."""
