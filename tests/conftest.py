import os
from pathlib import Path

import pytest
from typer.testing import CliRunner


@pytest.fixture(scope="session")
def data():
    """The folder of real recordings."""
    folder = os.environ.get("RIGCAL_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("RIGCAL_DATA does not name the folder of real recordings")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def cli():
    """Runs a command in this process. A traceback fails the test; read .exit_code and .output."""
    from rigcal.cli.app import app

    return lambda *words: CliRunner().invoke(app, [str(word) for word in words], catch_exceptions=False)


@pytest.fixture(scope="session", autouse=True)
def _own_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield
