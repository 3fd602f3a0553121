"""From what the user wrote, to a `Domain` of parts, to the engine's input.

`parse` reads a region, `resolution` gives its axes their seeds, and `to_engine` describes a
target's rows over it. It may import `estimands` and below.
"""
