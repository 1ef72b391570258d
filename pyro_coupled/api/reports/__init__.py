"""The summary of a run, as text, HTML and a data frame."""
