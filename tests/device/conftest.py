from tests.properties.conftest import case, df  # noqa: F401
