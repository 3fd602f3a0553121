"""A report as text, LaTeX, HTML, Markdown or CSV. In each, the user's text stays text.

It may import `table` only.
"""
