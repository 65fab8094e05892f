"""Running extensions between the rules of a step with device queues.

`queues.py` says when each hook runs. `fields.py` lists what a hook sees and may change, `views.py`
hands that to one episode's extension, and `call.py` checks and applies what comes back.
"""
