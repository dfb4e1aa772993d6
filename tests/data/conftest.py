import pytest


@pytest.fixture
def file(tmp_path):
    """Write text or bytes to a file and give its path."""

    def write(content, name="data.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def rows(file):
    """A file of text in which a bar ends a line."""
    return lambda text, name="data.csv": file(text.replace("|", "\n") + "\n", name)
