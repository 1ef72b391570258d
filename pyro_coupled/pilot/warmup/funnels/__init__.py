"""Transforms that straighten a funnel: non-centring a hierarchy, and rescaling by a fitted map."""
