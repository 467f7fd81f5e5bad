import gc
import json
import marshal
import os
from functools import cache
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.update(
    AWS_ACCESS_KEY_ID="testing",
    AWS_SECRET_ACCESS_KEY="testing",
    AWS_EC2_METADATA_DISABLED="true",
    MPLBACKEND="Agg",
)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    """The libraries stay to the end, and searching them for garbage is slow."""
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True, scope="session")
def botocore_tables_read_once():
    """Each S3 client would parse them anew. It changes them, so it gets a copy."""
    from botocore.loaders import JSONFileLoader

    load = JSONFileLoader().load_file
    kept = cache(lambda path: marshal.dumps(json.loads(json.dumps(load(path)))))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(JSONFileLoader, "load_file", lambda _, path: marshal.loads(kept(path)))
        yield


@pytest.fixture(scope="session")
def shared():
    """A folder of other people's real files, which the repository may not hold."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real sample files are absent")
    return folder
