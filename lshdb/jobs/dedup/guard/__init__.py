"""The template guard, which keeps similar rows that have content of their own.

It sees only the texts of rows that reach the threshold with each other, and nothing else of the
data. So files, indexes and Ray's nodes get the same answers, whatever their size.

differences  where two rows differ, word by word
own_words    whether one row's differences from another are words, or content, of its own
templates    whether a family of rows fills in a template, and how each row fills it
"""
