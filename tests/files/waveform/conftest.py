import pytest

from ensemble_ctrl.files.waveform.reader import read_csv


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("waveforms") / "u.csv"

    def save_and_read(content, **keywords):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_csv(path, **keywords)

    return save_and_read
