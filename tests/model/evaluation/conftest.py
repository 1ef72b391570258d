from tests.model.targets.conftest import _own_params_and_seed  # noqa: F401
