"""Recording a tensor function as a tape, and analysing, improving and batching that.

`pipeline` lists the passes in order, and `rewrite` is the loop that they share.
"""
