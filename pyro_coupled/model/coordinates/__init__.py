"""Free coordinates for the support of a site."""
