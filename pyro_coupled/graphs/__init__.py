"""Recording a tensor function once, then replaying it batched or compiled."""
