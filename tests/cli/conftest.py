import pytest

from torchbow.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command line in an empty folder, check its exit status, and return what it said."""
    monkeypatch.chdir(tmp_path)

    def command(line, status=0):
        found = main(line.split())
        said = "".join(capsys.readouterr())
        assert found == status, said
        return "".join(text for text in said.splitlines(True) if "compiling" not in text)

    return command
