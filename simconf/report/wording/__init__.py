"""What each kind of result says of itself, in a module named as its procedure's is.

`phrases` has what they share. It may import `table`, and `bands` for the numbers.
"""
