from tests.estimator.runs.conftest import double_by_default, local_processes  # noqa: F401
