"""What the procedures share: limits, their shapes, families of them, and their constant.

A `Family` of targets gets one `Constant` from one of the `methods`; `Limits` then evaluates each.
It may import `regions` and below, and writes no summary.
"""
