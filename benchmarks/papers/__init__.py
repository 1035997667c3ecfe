"""The main experiment of each of the five papers, on real data. See docs/papers.md."""
