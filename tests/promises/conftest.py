import pytest

from tests.promises.release_files import RELEASES


@pytest.fixture(params=RELEASES, ids=str)
def release(request):
    return request.param
