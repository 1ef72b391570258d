from tests.estimator.runs.conftest import double_by_default, in_small_blocks, local_processes  # noqa: F401
