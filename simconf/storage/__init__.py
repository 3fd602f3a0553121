"""The stored format, and its migrations.

A pickle holds one public name, ``simconf.restore``, and a `tree` of built-in values. Classes appear
in it by tag, so they can move or be renamed, but their fields are the format. Only `migrations` and
`retired` know of older formats. It may import `errors` only.
"""
