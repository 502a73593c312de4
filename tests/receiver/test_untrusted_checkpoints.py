"""A checkpoint builds modules from plain values, and nothing else."""

import json
from dataclasses import asdict
from pathlib import Path

import pytest
import torch
from stages_under_test import Composite
from torch import nn

from torchfasura import InputError, Receiver, Scheme
from torchfasura.receiver import save_checkpoint

# A class that is no `nn.Module`. Building it would create the file "marker".
MARKER = {"class_path": "logging.FileHandler", "init_args": {"filename": "marker"}}


def composite_spec(**arguments):
    """Return the `{class_path, init_args}` of a `Composite` with these arguments."""
    return {"class_path": "stages_under_test.Composite", "init_args": arguments}


def write_checkpoint(stage, weights=None, **receiver):
    """Write a version 1 checkpoint of a detector's spec, and return its path."""
    entry = {"version": 1, "slot": "detector", "stage": stage, "receiver": receiver}
    entry["scheme"] = asdict(Scheme.small())
    torch.save({"torchfasura": entry, "state_dict": weights or {}}, "theirs.ckpt")
    return "theirs.ckpt"


@pytest.mark.parametrize("where", ["stage", "receiver"])
@pytest.mark.parametrize(
    "spec",
    [
        MARKER,
        composite_spec(anything=MARKER),
        composite_spec(anything=[{"deep": MARKER}]),
        composite_spec(inner=composite_spec(anything=MARKER)),
        composite_spec(inner=json.dumps(MARKER)),
        composite_spec(activation="logging.FileHandler"),
    ],
)
def test_a_class_that_is_no_module_is_refused_and_never_built(codebook, spec, where):
    path = (
        write_checkpoint(spec)
        if where == "stage"
        else write_checkpoint(composite_spec(), decoder=spec)
    )
    with pytest.raises(InputError):
        Receiver.preset(path, codebook)
    assert not Path("marker").exists()


def test_a_text_argument_is_never_parsed_as_a_class_path(codebook):
    text = json.dumps(MARKER)
    assert (
        Receiver(codebook, write_checkpoint(composite_spec(anything=text))).detector.anything
        == text
    )
    assert not Path("marker").exists()


def test_modules_and_plain_values_are_built(codebook):
    linear = {"class_path": "torch.nn.Linear", "init_args": {"in_features": 2, "out_features": 1}}
    spec = composite_spec(inner=linear, sizes=[3, 4], activation="torch.nn.functional.relu")
    weights = Composite(inner=nn.Linear(2, 1)).state_dict()
    stage = Receiver(codebook, write_checkpoint(spec, weights)).detector
    assert (stage.sizes, stage.activation) == ((3, 4), nn.functional.relu)
    assert torch.equal(stage.inner.weight, weights["inner.weight"])


def tagged(tag, *fields):
    """Return a value in the tagged form that checkpoints use for objects that are not plain."""
    return {"@": tag, "fields": list(fields)}


@pytest.mark.parametrize("change", ["argument", "attribute", "hook"])
@pytest.mark.parametrize(
    "value",
    [
        tagged("named", "logging.FileHandler"),
        tagged("named", "shutil.copy"),
        tagged("named", "torch.load"),
        tagged("named", "torchfasura.files.text.write_text"),
        tagged("operator", "torch.from_file"),
        tagged("record", "logging.FileHandler", {"filename": "marker"}),
        tagged("enum", "os.environ", "PATH"),
        {"@": "new", **MARKER},
    ],
    ids=str,
)
def test_a_blueprint_names_nothing_of_a_library_but_modules_and_operators(codebook, change, value):
    save_checkpoint(Receiver(codebook, detector=Composite(nn.Linear(1, 1))), "theirs.ckpt")
    content = torch.load("theirs.ckpt")
    plan = content["torchfasura"]["stages"]["detector"]
    if change == "argument":
        plan["init_args"]["anything"] = value
    else:
        edit = ["hooks", "", [(value, True, False)]] if change == "hook" else [change, "x", value]
        plan["edits"].append(["", *edit])
    torch.save(content, "theirs.ckpt")
    with pytest.raises(InputError):
        Receiver.preset("theirs.ckpt")
    assert not Path("marker").exists()
