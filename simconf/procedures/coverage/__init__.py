"""How often does a band really cover? A study refits data simulated from the band's model.

It imports no other procedure.
"""
