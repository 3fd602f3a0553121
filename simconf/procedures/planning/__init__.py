"""How many subjects does a study need, and what will it be able to show?

A plan makes the model of a study that has not been run, and puts a fit's own questions to it. So
the power is that of the very analysis. It may import any other procedure.
"""
