"""`./run`'s choice of torch's build, with stand-ins for every program that it calls."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest
from support import ROOT

PLAIN, CPU, CUDA_12 = "torch==2.13.0", "torch==2.13.0+cpu", "torch==2.13.0+cu126"
PIP = """
case "$*" in
    show*) echo "Version: $INSTALLED" ;;
    *--dry-run*) [ "$SOURCE" = mirror ] ;;
    *--index-url*) [ "$SOURCE" = pytorch ] && echo "$*" >>installed ;;
    *) echo "$*" >>installed ;;
esac
"""


def install(gpus="", system="Linux", **variables):
    programs = {
        ".venv/bin/pip": PIP,
        "bin/python3": "",
        "bin/uname": f"echo {system}",
        "bin/nvidia-smi": f'[ "$1" = -L ] && echo "GPU 0" || echo "{gpus}"' if gpus else "exit 9",
    }
    for name, text in programs.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(f"#!/bin/sh\n{text}\n")
        Path(name).chmod(0o755)
    for name in ("run", "pyproject.toml"):
        shutil.copy(ROOT / name, name)
    environment = {"PATH": f"{Path('bin').absolute()}:{os.environ['PATH']}", "SOURCE": "pytorch"}
    return subprocess.run(
        ["./run", "echo", "ran"], env=environment | variables, capture_output=True, text=True
    )


@pytest.mark.parametrize(
    ("machine", "build", "said"),
    [
        ({}, [CPU], "for the CPU"),
        ({"SOURCE": "mirror"}, [CPU], "for the CPU"),
        ({"SOURCE": "none"}, [PLAIN], "out of reach"),
        ({"system": "Darwin"}, [PLAIN], "Installing torch"),
        ({"gpus": "9.0, 580.65.06\n12.0, 580.65.06"}, [PLAIN], "CUDA 13"),
        ({"gpus": "9.0, 580.65.06\n7.0, 580.65.06"}, [CUDA_12], "CUDA 12"),
        ({"gpus": "8.0, 535.104.05"}, [CUDA_12], "CUDA 12"),
        ({"AIRI_TORCH": "default"}, [PLAIN], "CUDA 13"),
        ({"INSTALLED": "2.13.0+cu126"}, [], "airi-lightning"),
    ],
)
def test_the_build_suits_the_machine(machine, build, said):
    done = install(**machine)
    assert done.stdout == "ran\n"
    assert said in done.stderr
    words = Path("installed").read_text().split()
    assert [word for word in words if word.startswith("torch")] == build


def test_an_unknown_build_is_refused():
    done = install(AIRI_TORCH="gpu")
    assert done.returncode == 1
    assert "AIRI_TORCH must be" in done.stderr
    assert not Path("installed").exists()
