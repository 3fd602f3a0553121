"""Several fits as one model, whether they are independent, share their subjects or are imputations.

`combine` sets fits side by side, with the help of the rest, and `pool` averages them.
It may import `refitting`.
"""
