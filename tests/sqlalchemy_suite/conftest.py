import pytest
from sqlalchemy.dialects import registry

for name in ("filled", "filled.cohabit"):
    registry.register(name, "filled", "FilledDialect")
pytest.register_assert_rewrite("sqlalchemy.testing.assertions")

from sqlalchemy.testing.plugin.pytestplugin import *  # noqa: E402, F403
