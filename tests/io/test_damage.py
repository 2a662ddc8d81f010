"""Full disks, and damaged models, caches and settings."""

import threading
from contextlib import contextmanager
from pathlib import Path

import pytest
import soundfile
import torch
from sounds import RATE, noise, play

from torchbow import fitting, io
from torchbow._internal.cache import cached
from torchbow.io.settings import read_settings, read_yaml


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@contextmanager
def disk_full_after(size):
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def punch_hole(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2 : len(data) // 2 + 1000] = bytes(1000)
    path.write_bytes(data)


@pytest.mark.parametrize("lacking", [1, 400, 9000])
@pytest.mark.parametrize("name", ["a.wav", "a.flac", "a.ogg", "a.mp3", "a.aiff", "a.pt"])
def test_a_full_disk_fails_the_write_and_keeps_the_old_file(name, lacking):
    flute = io.load_instrument("flute")

    def save():
        return io.save_instrument(name, flute) if name == "a.pt" else io.save_audio(name, 0.1 * noise(80000), RATE)

    save()
    good = Path(name).read_bytes()
    with pytest.raises(io.FileError, match="cannot be written"), disk_full_after(len(good) - lacking):
        save()
    assert [path.read_bytes() for path in Path().iterdir()] == [good]


@pytest.mark.parametrize("kind", ["WAV", "RF64", "AIFF"])
def test_a_file_that_lacks_its_last_bytes_is_read_with_a_warning(kind):
    soundfile.write("take", 0.1 * noise(RATE), RATE, "PCM_16", format=kind)
    Path("take").write_bytes(Path("take").read_bytes()[:-320])
    with pytest.warns(UserWarning, match="lacks its last 0.01 s"):
        assert len(io.load_audio("take").samples) == RATE - 160


def test_a_model_with_a_damaged_block_or_nan_is_refused():
    model = io.load_model()
    io.save_model("model.pt", model)
    saved = torch.load("model.pt")
    punch_hole(Path("model.pt"))
    with pytest.raises(io.FileError, match="is damaged"):
        io.load_model("model.pt")
    saved["weights"]["calibration"][0] = model.calibration[0] = torch.nan
    torch.save(saved, "model.pt")
    with pytest.raises(io.FileError, match="has NaN"):
        io.load_model("model.pt")
    with pytest.raises(io.FileError, match="would hold NaN"):
        io.save_model("model.pt", model)


def test_a_damaged_cache_is_made_again(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    cached("table", lambda: {"x": noise(9000)})
    punch_hole(next(tmp_path.rglob("*.pt")))
    assert cached("table", lambda: {"x": noise(9000)})["x"].equal(noise(9000))
    assert cached("table", dict)["x"].equal(noise(9000))


@pytest.mark.parametrize("read", [read_yaml, read_settings])
@pytest.mark.parametrize(
    "text",
    [
        "a: " + "[" * 1000 + "]" * 1000,
        "a: &a {b: *a}",
        "a0: &a0 1\n" + "".join(f"a{k + 1}: &a{k + 1} [{', '.join([f'*a{k}'] * 9)}]\n" for k in range(12)),
        "a0: &a0 1\n" + "".join(f"a{k + 1}: &a{k + 1} [*a{k}]\n" for k in range(900)),
        "a: 1\n" + "#" * (3 << 20),
    ],
    ids=["deep", "a loop", "wide by aliases", "deep by aliases", "large"],
)
def test_yaml_past_the_limits_is_refused(read, text):
    Path("a.yaml").write_text(text)
    with pytest.raises(io.FileError, match="limit"):
        read(Path("a.yaml"))


def test_plain_aliases_are_read():
    Path("a.yaml").write_text("a: &x {b: [1, 2]}\nc: *x")
    assert read_yaml("a.yaml")["c"] == {"b": [1, 2]}


@pytest.mark.filterwarnings("ignore:under 3 s")
def test_loading_and_learning_leave_another_threads_random_numbers_alone():
    def work():
        io.load_model(), io.load_instrument("cello")
        return fitting.learn_instrument(play([(0.1, 0.9, 69)]), RATE, steps=1).state_dict()

    def draw():
        while not done.wait(1e-4):
            drawn.append(torch.rand(()))

    alone, done, drawn = work(), threading.Event(), []
    torch.manual_seed(5)
    (thread := threading.Thread(target=draw)).start()
    try:
        beside = work()
    finally:
        done.set()
        thread.join()
    torch.testing.assert_close(beside, alone, atol=0, rtol=0)
    torch.manual_seed(5)
    assert drawn == [torch.rand(()) for _ in drawn] != []
