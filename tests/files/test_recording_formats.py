"""Recordings as radios and MATLAB write them give the messages of a clean file."""

import json
import tarfile
import tracemalloc
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io.matlab
import sigmf
from recordings import DECODE, SENT, Y
from scipy.io import loadmat, savemat

from torchfasura import InputError
from torchfasura.files import open_recording
from torchfasura.files.arrays import open_arrays
from torchfasura.files.recordings import read_variable

# The three frames in a row, then each antenna alone, then with 40 zeros after each frame.
STREAM = Y.reshape(-1, 12)
ANTENNAS = [np.ascontiguousarray(column) for column in STREAM.T]
BURSTS = np.pad(Y, [(0, 0), (0, 40), (0, 0)]).reshape(-1, 12)


def as_datatype(samples, datatype):
    """Convert to a SigMF datatype, with a last axis of I and Q. Integers fill their range."""
    kind = datatype[1]
    bits = int(datatype[2:].split("_")[0])
    parts = np.stack([samples.real, samples.imag], -1).astype(float)
    if kind != "f":
        parts = (
            parts / abs(Y).max() * (2 ** (bits - 1) - 1) + (kind == "u") * 2 ** (bits - 1)
        ).round()
    return parts.astype(f"{'>' if datatype.endswith('_be') else '<'}{kind}{bits // 8}")


def write_sigmf(name, samples, datatype="cf32_le", captures=({"sample_start": 0},), **fields):
    """Write a SigMF pair, and return the metadata's name. Keys are given without `core:`."""
    channels = samples.size // len(samples) * (1 + datatype.startswith("r"))
    fields = {"datatype": datatype, "num_channels": channels, "version": "1.2.0", **fields}
    core = [{f"core:{key}": value for key, value in item.items()} for item in (fields, *captures)]
    metadata = {"global": core[0], "captures": core[1:], "annotations": []}
    Path(f"{name}.sigmf-meta").write_text(json.dumps(metadata))
    as_datatype(samples, datatype).tofile(fields.get("dataset", f"{name}.sigmf-data"))
    return f"{name}.sigmf-meta"


def write_sigmf_per_antenna():
    """Write a SigMF pair for each antenna, and return the names of the metadata files."""
    return [write_sigmf(f"rx{number}", samples) for number, samples in enumerate(ANTENNAS)]


def write_collection():
    """Write a SigMF collection with a recording for each antenna, and return its name."""
    sigmf.SigMFCollection(write_sigmf_per_antenna()).tofile("array.sigmf-collection")
    return "array.sigmf-collection"


def pack_archive(compression=""):
    """Move this folder's SigMF files into an archive, a folder for each, and return its name."""
    name = f"all.sigmf.{compression}".rstrip(".")
    places = {
        p: p.name if "collection" in p.name else f"{p.stem}/{p}" for p in Path().glob("*.sigmf-*")
    }
    if compression == "zip":
        with zipfile.ZipFile(name, "w", zipfile.ZIP_DEFLATED) as file:
            for path, place in places.items():
                file.write(path, place)
    else:
        with tarfile.open(name, f"w:{compression}") as file:
            for path, place in places.items():
                file.add(path, place)
    for path in places:
        path.unlink()
    return name


def write_sigmf_with_headers():
    """Write a recording with a header before each capture and bytes after the last."""
    captures = [{"sample_start": 360 * burst, "header_bytes": 5 + burst} for burst in range(3)]
    name = write_sigmf("y", BURSTS, captures=captures, dataset="capture.dat", trailing_bytes=3)
    chunks = [b"H" * (5 + n) + burst.tobytes() for n, burst in enumerate(np.split(BURSTS, 3))]
    Path("capture.dat").write_bytes(b"".join(chunks) + b"end")
    return name


def write_raw(name, values):
    """Write values with no header, and return the file's name."""
    values.tofile(name)
    return name


def write_npy(name, values):
    """Write a .npy file, and return its name."""
    np.save(name, values)
    return name


def write_matlab_5(compressed=False, **variables):
    """Write the variables as a version 5 .mat file, and return its name."""
    savemat("y.mat", variables, do_compression=compressed)
    return "y.mat"


def as_cell(items):
    """Return an object array, which SciPy saves as a MATLAB cell."""
    values = np.empty(len(items), object)
    for number, item in enumerate(items):
        values[number] = item
    return values


def write_matlab_7_3(**variables):
    """Write the variables as a version 7.3 .mat file, and return its name."""

    def write_item(group, name, value):
        """Add a dict as a struct, a list as a cell, or else a complex array, to an HDF5 group."""
        if isinstance(value, dict):
            item = group.create_group(name)
            for key, field in value.items():
                write_item(item, key, field)
        elif isinstance(value, list):
            refs = group.file.require_group("#refs#")
            items = [write_item(refs, str(len(refs)), entry).ref for entry in value]
            item = group.create_dataset(name, data=[[ref] for ref in items], dtype=h5py.ref_dtype)
        else:
            columns = np.ascontiguousarray(np.atleast_2d(np.asarray(value, np.complex64).T))
            item = group.create_dataset(name, data=columns.view([("real", "f4"), ("imag", "f4")]))
        return item

    with h5py.File("y.mat", "w", userblock_size=512) as file:
        for name, value in variables.items():
            write_item(file, name, value)
    return "y.mat"


def captures_at(*samples, **others):
    """Return SigMF captures that start at `samples`. Each further field is a shift from there."""
    return [{"sample_start": s} | {k: s + shift for k, shift in others.items()} for s in samples]


# For each form, a function that writes the files and returns the arguments for `decode`.
FORMS = {
    "collection": lambda: [write_collection()],
    "pairs by wildcard": lambda: write_sigmf_per_antenna() and sorted(Path().glob("rx*")),
    "archive with a collection": lambda: write_collection() and [pack_archive()],
    "archive without one": lambda: write_sigmf_per_antenna() and [pack_archive()],
    "gz": lambda: write_collection() and [pack_archive("gz")],
    "xz": lambda: write_sigmf("y", STREAM) and [pack_archive("xz")],
    "zip": lambda: write_collection() and [pack_archive("zip")],
    "segments": lambda: [write_sigmf("y", BURSTS, captures=captures_at(0, 360, 720))],
    "segments from an offset": lambda: [
        write_sigmf("y", BURSTS, captures=captures_at(9, 369, 729), offset=9)
    ],
    "a late first segment": lambda: [
        write_sigmf("y", np.pad(STREAM, [(9, 0), (0, 0)]), captures=captures_at(9))
    ],
    "segments with no gap": lambda: [
        write_sigmf("y", STREAM, captures=captures_at(0, 500, global_index=7))
    ],
    "segments ignored": lambda: [
        write_sigmf("y", STREAM, captures=captures_at(0, 500)),
        "--segments=false",
    ],
    "headers": lambda: [write_sigmf_with_headers()],
    "dataset in an archive": lambda: (
        write_sigmf("y", STREAM, dataset="y.sigmf-iq") and [pack_archive()]
    ),
    "dataset by its own name": lambda: (
        write_sigmf("y", STREAM, "cu8", dataset="y.bin") and ["y.bin"]
    ),
    "GNU Radio": lambda: [write_raw("y.cfile", STREAM), "--antennas", 12],
    "GNU Radio, each antenna": lambda: [write_raw(f"{n}.CFILE", a) for n, a in enumerate(ANTENNAS)],
    "unequal lengths": lambda: [
        write_raw(f"{n}.fc32", np.pad(a, (0, n))) for n, a in enumerate(ANTENNAS)
    ],
    "UHD": lambda: [
        write_raw("y.dat", as_datatype(STREAM, "ci16")),
        "--antennas",
        12,
        "--datatype",
        "sc16",
    ],
    "RTL-SDR": lambda: [
        write_raw(f"{n}.cu8", as_datatype(a, "cu8")) for n, a in enumerate(ANTENNAS)
    ],
    "npy, each antenna": lambda: [write_npy(f"{n}.npy", a) for n, a in enumerate(ANTENNAS)],
    "unsigned": lambda: [write_npy("y.npy", as_datatype(STREAM, "cu16"))],
    "DC": lambda: [write_npy("y.npy", STREAM + np.arange(12) * (3 - 1j))],
    "v5 struct": lambda: [write_matlab_5(rx={"rate": 1e6, "by": "me", "more": {"iq": STREAM}})],
    "v5 compressed cell": lambda: [write_matlab_5(True, rx=as_cell(["note", STREAM, 3]))],
    "v5 cell of antennas": lambda: [write_matlab_5(rx=as_cell(ANTENNAS))],
    "v5 cell of frames": lambda: [write_matlab_5(rx=as_cell(Y))],
    "v5 struct array": lambda: [
        write_matlab_5(rx=np.array([(a,) for a in ANTENNAS], [("iq", "O")]))
    ],
    "v5 beside a struct": lambda: [write_matlab_5(y=STREAM, sent={"x": 0 * STREAM})],
    "v4": lambda: savemat("y.mat", {"y": STREAM}, format="4") or ["y.mat"],
    "v7.3 struct": lambda: [write_matlab_7_3(rx={"rate": 1, "iq": STREAM}), "--variable", "rx/iq"],
    "v7.3 cell": lambda: [write_matlab_7_3(rx=[5, STREAM])],
    "v7.3 cell of antennas": lambda: [write_matlab_7_3(rx={"channels": ANTENNAS})],
}


@pytest.mark.parametrize("form", FORMS)
def test_every_file_format_gives_the_same_messages(decode_to_hex, form):
    assert decode_to_hex(*FORMS[form](), "--receiver", "paper") == SENT


@pytest.mark.parametrize("domain", "cr")
@pytest.mark.parametrize(
    "number",
    [
        "i8",
        "u8",
        *(f"{n}_{e}" for n in ("f32", "f64", "i16", "i32", "u16", "u32") for e in ("le", "be")),
    ],
)
def test_every_sigmf_datatype_holds_the_same_samples(domain, number):
    with open_recording(write_sigmf("y", STREAM, domain + number), 320) as recording:
        samples = np.concatenate(list(recording))
    assert (samples == as_datatype(STREAM, domain + number).astype(float) @ [1, 1j]).all()


@pytest.mark.parametrize(
    ("form", "words"),
    [
        ("archive without one", "12 recordings are read as the channels of one array"),
        ("segments", "3 capture segments, and 120 samples"),
        ("unequal lengths", "66 values at their ends are not read"),
        ("v5 beside a struct", "is read as y: --variable names another array, such as sent.x"),
    ],
)
def test_decode_notes_which_data_it_joins_or_leaves_unread(command, form, words):
    command(*DECODE, *FORMS[form]())
    assert words in command.errors


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (lambda: [write_raw("y.cfile", STREAM)], "give --antennas"),
        (lambda: [write_raw("y.dat", STREAM), "--antennas", 12], "give --datatype"),
        (lambda: [write_raw("y.cfile", STREAM), "y.cfile"], "each of them once"),
        (lambda: [write_npy("y.npy", STREAM), "--antennas", 4], "has 12 antennas, not 4"),
        (lambda: [write_sigmf("y", STREAM, "rf32_le", num_channels=1)], "pairs of I and Q"),
        (lambda: [write_sigmf("y", STREAM, captures=captures_at(0, 5000))], "past its samples"),
        (
            lambda: [write_collection(), Path("rx3.sigmf-data").unlink()][:1],
            "rx3.sigmf-data is missing",
        ),
        (
            lambda: [write_sigmf(n, STREAM) for n in "ab"] and [pack_archive()],
            "--variable from a [960, 12], b",
        ),
    ],
)
def test_an_unclear_or_inconsistent_recording_is_refused_with_the_reason(refusal, words, cause):
    assert cause in refusal(*DECODE, *words())


@pytest.mark.parametrize("form", ["gz", "xz", "zip", "v5 compressed cell", "v5 struct"])
def test_a_truncated_archive_or_matlab_file_is_refused(refusal, form):
    path = Path(FORMS[form]()[0])
    path.write_bytes(path.read_bytes()[:40_001])
    assert "truncated" in refusal(*DECODE, path)


def test_matlab_version_5_files_give_the_same_arrays_as_scipy():
    """The files are those from MATLAB itself that SciPy installs, in both byte orders."""
    compared = 0
    for path in Path(scipy.io.matlab.__file__).parent.glob("tests/data/test*_[67].*.mat"):
        if h5py.is_hdf5(path):
            continue
        with open_arrays(path) as arrays:
            for name, values in loadmat(path).items():
                if isinstance(values, np.ndarray) and values.dtype.kind in "biufc":
                    np.testing.assert_array_equal(arrays[name].whole(), values)
                    compared += 1
    assert compared > 20


@pytest.mark.parametrize(
    "save",
    [
        lambda y: [write_raw(f"{n}.cfile", column) for n, column in enumerate(y.T)],
        lambda y: write_sigmf("y", y) and pack_archive("gz"),
        lambda y: write_matlab_5(True, rx={"iq": y}),
        lambda y: write_matlab_7_3(rx=list(y.T)),
    ],
    ids=["raw", "gz", "v5", "v7.3"],
)
def test_reading_a_long_recording_takes_far_less_memory_than_its_size(monkeypatch, save):
    monkeypatch.setattr("torchfasura.files.recordings.PIECE_ELEMENTS", 2**17)
    samples = np.zeros((320 * 2000, 4), np.complex64)
    paths = save(samples)
    tracemalloc.start()
    with open_recording(paths, 320) as recording:
        assert sum(1 for _ in recording) == 2000
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < samples.nbytes / 4


@pytest.mark.parametrize("name", ["y.mat", "y.npz", "packed.npz", "all.sigmf.gz"])
def test_a_flipped_bit_never_passes_a_checksum(name):
    samples = np.round(STREAM[:150, :4] * 100).astype(np.complex64)
    savemat("y.mat", {"y": samples}, do_compression=True)
    np.savez("y.npz", y=samples)
    np.savez_compressed("packed.npz", y=samples)
    write_sigmf("y", samples)
    pack_archive("gz")
    whole = Path(name).read_bytes()
    refused = 0
    for place in (*range(136, len(whole), 97), *range(len(whole) - 60, len(whole))):
        damaged = bytearray(whole)
        damaged[place] ^= 1 << place % 8
        path = Path(f"{place}-{name}")
        path.write_bytes(damaged)
        try:
            assert np.array_equal(read_variable(path, None), samples)
        except InputError:
            refused += 1
    assert refused > 5
