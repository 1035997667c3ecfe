"""Searching: a request is planned, then answered from the postings or from verified candidates."""
