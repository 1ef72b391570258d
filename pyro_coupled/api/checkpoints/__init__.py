"""What a run stores so that it can resume, and how it tells that it is the same run."""
