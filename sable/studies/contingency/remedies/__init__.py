"""What an operator could do after a contingency that breaks a limit.

`trouble.py` says what must be cleared. `redispatch.py`, `switching.py` and `splitting.py` each look
for one kind of action. `search.py` runs them for a whole study, and `wording.py` reports on that.
"""
