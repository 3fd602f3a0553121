"""Critical values and p-values by simulation, each with its error measured.

A `pilot` chooses a `tilt` and an `audit` checks any search; `runs` then draws into a `tally` until
`critical_value` is content. It may import all the rest of the engine.
"""
