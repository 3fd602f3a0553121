"""A subpackage for each kind of question, with its result types.

A procedure reads its arguments, makes targets and a domain, gets a constant, and returns a frozen
result that leaves its words and plots to `report`. It may import `report` and below.
"""
