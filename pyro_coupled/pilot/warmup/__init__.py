"""Warm-up: from the search's points to draws, a `Transform` and a proposal for jumps.

`adaptation.adapt` runs ever longer `windows`. After each, four estimators are updated: the step
sizes (`RobbinsMonro`), the preconditioner (`Fisher`), the modes (`SingleLinkage`), and whether the
chains have settled (`SplitRHat`). `funnels` propose better transforms.
"""
