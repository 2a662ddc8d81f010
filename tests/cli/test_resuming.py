"""A training run goes on only from what is unchanged: on one machine, on several, and at an fsspec address."""

import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import fsspec
import pytest
import torch
import yaml
from sounds import RATE, play

from torchbow import io

TRAIN = "train --config performer --data.folder mine --data.steps 2 --data.batch_size 1 --data.seconds 0.3"
TRAIN += " --model.width 8 --trainer.enable_progress_bar false --device cpu"


@pytest.fixture(autouse=True)
def mine(run):
    io.save_audio("mine/a.wav", play([(0.1, 0.9, 69)]), RATE)


def started(line, folder=".", **variables):
    words = [sys.executable, "-m", "torchbow", *line.split()]
    return subprocess.Popen(words, cwd=folder, env=os.environ | variables, stderr=subprocess.PIPE, text=True)


def test_other_recordings_are_refused_and_a_copy_of_the_same_is_not(run):
    run(f"{TRAIN} --trainer.max_epochs 1 -o run")
    os.utime("mine/a.wav", (0, 0))
    run(f"{TRAIN} --trainer.max_epochs 2 -o run")
    io.save_audio("mine/a.wav", play([(0.1, 0.9, 71)]), RATE)
    assert "before a.wav changed" in run(f"{TRAIN} --trainer.max_epochs 3 -o run", 1)


def test_only_settings_that_made_a_step_are_recorded(run):
    def clipping(name):
        return yaml.safe_load(Path("run", name).read_text())["trainer"]["gradient_clip_val"]

    run(f"{TRAIN} --trainer.max_epochs 1 --trainer.gradient_clip_val 2 -o run")
    assert "changed nothing" in run(f"{TRAIN} --trainer.max_epochs 1 --trainer.gradient_clip_val 3 -o run")
    assert clipping("config.yaml") == 2
    run(f"{TRAIN} --trainer.max_epochs 2 --trainer.gradient_clip_val 3 -o run")
    assert (clipping("config.yaml"), clipping("logs/config-before-step-2.yaml")) == (3, 2)


def test_a_damaged_checkpoint_gets_one_line(run):
    run(f"{TRAIN} --trainer.max_epochs 1 -o run")
    whole = Path("run/last.ckpt").read_bytes()
    for damaged in (b"", whole[:-100], whole[:9000] + bytes(500) + whole[9500:]):
        Path("run/last.ckpt").write_bytes(damaged)
        assert "last.ckpt: is damaged" in run(f"{TRAIN} --trainer.max_epochs 2 -o run", 1)


def test_a_run_at_an_address_resumes_there(run, tmp_path):
    address, memory = f"memory://{tmp_path.name}/run", fsspec.filesystem("memory")
    for epochs in (1, 2):
        assert f"wrote {address}/model.pt" in run(f"{TRAIN} --trainer.max_epochs {epochs} -o {address}")
    assert memory.exists(f"{address}/logs/config-before-step-2.yaml") and os.listdir() == ["mine"]
    memory.get(f"{address}/model.pt", "model.pt")
    assert io.load_performer("model.pt").options["width"] == 8


@pytest.mark.skipif(os.name == "nt", reason="has no SIGTERM")
def test_terminated_training_exits_non_zero():
    with started(f"{TRAIN} --trainer.max_epochs 5000 -o run") as training:
        while training.poll() is None and not Path("run/last.ckpt").exists():
            time.sleep(0.02)
        training.terminate()
        assert "interrupted" in training.stderr.read()
    assert training.returncode == 128 + signal.SIGTERM and not Path("run/model.pt").exists()


def test_two_nodes_resume_without_a_shared_disk():
    def on_two_nodes(epochs, output):
        with socket.create_server(("127.0.0.1", 0)) as free:
            meeting = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free.getsockname()[1]), "OMP_NUM_THREADS": "1"}
        line = f"{TRAIN} --trainer.num_nodes 2 --trainer.strategy ddp --trainer.max_epochs {epochs} -o {output}"
        nodes = [started(line, f"node{rank}", NODE_RANK=str(rank), **meeting) for rank in range(2)]
        try:
            said = [node.communicate(timeout=200)[1] for node in nodes]
        finally:
            for node in nodes:
                node.kill()
        assert [node.returncode for node in nodes] == [0, 0], said
        assert ["wrote" in text for text in said] == [True, False]

    for rank in range(2):
        io.save_audio(f"node{rank}/mine/a.wav", *io.load_audio("mine/a.wav"))
    on_two_nodes(1, "run")
    first = io.load_performer("node0/run/model.pt").state_dict()
    on_two_nodes(2, "run")
    assert not Path("node1/run/last.ckpt").exists()
    assert torch.load("node0/run/last.ckpt")["global_step"] == 4
    assert Path("node0/run/logs/config-before-step-2.yaml").exists()
    moves = [(x - first[name]).abs().max() for name, x in io.load_performer("node0/run/model.pt").state_dict().items()]
    assert 0 < max(moves) < 0.02
