"""Tables of returns and prices."""
