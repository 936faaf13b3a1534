import pytest

from labctl.errors import InputError
from labctl.files.text import read_text
from labctl.limits import LIMITS


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings_and_line_endings(tmp_path, encoding, ending):
    path = tmp_path / "bench.toml"
    path.write_bytes(f'name = "été, 5 µA"{ending}pixels = 4{ending}'.encode(encoding))
    assert read_text(path) == 'name = "été, 5 µA"\npixels = 4\n'


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "is empty"),
        (b"\xef\xbb\xbf \r\n", "is empty"),
        (b"\x89HDF\r\n\x1a\n\0\0\0\0", "not a text file"),
        (bytes(4096), "not a text file"),
        ("mu,n0".encode("utf-16")[:-1], "not a text file"),
    ],
)
def test_what_is_not_text_is_refused(tmp_path, data, message):
    (tmp_path / "t").write_bytes(data)
    with pytest.raises(InputError, match=message):
        read_text(tmp_path / "t")


def test_a_missing_file_and_a_folder_are_refused(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        read_text(tmp_path / "t")
    with pytest.raises(InputError, match="is a folder"):
        read_text(tmp_path)


def test_the_limit_is_named(tmp_path):
    with (tmp_path / "t").open("wb") as file:
        file.truncate(LIMITS["bytes in a settings file"] + 1)
    with pytest.raises(InputError, match="limit of 5,000,000 bytes in a settings file"):
        read_text(tmp_path / "t", "bytes in a settings file")
