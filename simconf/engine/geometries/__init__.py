"""The support h(u) of a set of rows: in closed form where there is one, else traced or searched.

`choose` picks a geometry by evaluating the rows. It may import `search`, and knows no probability.
"""
