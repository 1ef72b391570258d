"""The log density of one site's distribution, accurate and flagged where it is undefined."""
