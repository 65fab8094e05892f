"""The resources game: each device has a processor and a radio, and a queue for each.

`rules.py` has a step's rules in order. `stock.py` sums up the queues before the users choose, and
`devices.py` has what an allocator sees and answers.
"""
