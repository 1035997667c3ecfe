"""The file formats. Each is one unit: how it is recognised, read, written and filtered.

`base` says what a format must provide, and `registry` lists them all. A large format is a package,
whose `__init__` imports the parts only when they are used, so that commands start quickly.
"""
