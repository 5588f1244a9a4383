import pytest

import jaxphylo as jp


@pytest.fixture
def save(tmp_path):
    """Put text or bytes in a file whose name says nothing about its format."""

    def save(content, name="input"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture
def rows(save):
    return lambda content, **options: jp.read_alignment(save(content), **options).rows()


@pytest.fixture
def refusal(save):
    """The message, from the line number on, with which a file is refused."""

    def refusal(content, read=jp.read_alignment, **options):
        path = save(content)
        with pytest.raises(jp.InputError) as caught:
            read(path, **options)
        assert str(caught.value).startswith(f"{path}:")
        return str(caught.value).removeprefix(f"{path}:")

    return refusal
