import pytest

from torchgpd.cli import main


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs in an empty folder, and gives what it printed. An error must be one line, alone."""
    monkeypatch.chdir(tmp_path)

    def run(*words, status=0):
        found, (out, err) = main(list(map(str, words))), capsys.readouterr()
        assert found == status, err
        if status:
            assert not out and err.count("\n") == 1
        return err if status else out + err

    return run
