"""The command that decodes a recording."""

import sys
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path

from tqdm import tqdm

from torchfasura.cli import INTERRUPTED, findings, note
from torchfasura.cli.experiments import add_stages, recipe_of
from torchfasura.cli.options import Described, Options
from torchfasura.cli.reports import FORMATS, write_report
from torchfasura.cli.signals import add_codebook, codebook_of
from torchfasura.core.checks import resolve_device
from torchfasura.core.errors import InputError, check_number, unknown_name_error
from torchfasura.core.tensors import on_device
from torchfasura.files import Recording, open_recording
from torchfasura.files.captures import capture_grid
from torchfasura.files.saved_frames import check_sent_with, read_origin, read_probe, read_truth
from torchfasura.files.text import atomically, check_writable
from torchfasura.radio import Capture, acquire, decode_recording, explain
from torchfasura.radio.crc_detection import OTHER_CRC, with_recorded_crc
from torchfasura.receiver import Receiver
from torchfasura.scheme import Codebook, ResourceGrid, Scheme
from torchfasura.serialization.recipes import Recipe
from torchfasura.stages import SLOTS


def decode(arguments: Sequence[str]) -> int:
    """Find the frames in a recording and give their messages, with SNR and confidence."""
    options = _options().parse(arguments).require("file")
    form, named = _format(options), options["receiver"]
    scheme = _scheme(options, Recipe.of(named or "paper"))
    grid = capture_grid(options["file"], options["grid"] or {}, options["ofdm"])
    options.values["receiver"] = named or _default_receiver(options, scheme, grid)
    if grid is not None:
        grid.check_fits(scheme.channel_uses)
        options.values["grid"] = None
    recipe = recipe_of(options)
    if grid is not None and recipe.tracking_slots:
        recipe = recipe.changed(grid=grid)
    truth = options["truth"] and read_truth(options["truth"], scheme.message_bits)
    with ExitStack() as stack:
        length = grid.waveform_length if grid else scheme.channel_uses
        where = {"path": options["file"], "length": length, "offset": options["offset"] or 0}
        opened = stack.enter_context(options.call(open_recording, **where))
        recording = _frames(options, recipe, options.call(Capture, **vars(opened), grid=grid))
        for text in (*recording.notes, *findings.of_search(recording)):
            note(text)
        if truth and len(truth) != len(recording):
            raise InputError(
                f"the truth has {len(truth)} frames and the recording {len(recording)}: if they "
                "follow each other, give --offset"
            )
        output = sys.stdout
        if options["output"] is not None:
            scratch = stack.enter_context(atomically(options["output"], options["overwrite"]))
            output = stack.enter_context(scratch.open("w", encoding="utf-8"))
        receiver = _receiver(options, recipe, recording)
        frames = options.call(decode_recording, receiver=receiver, recording=recording)
        shown = tqdm(frames, total=len(recording), unit="frame", leave=False, disable=None)
        tracks = "canceller" in recipe.tracking_slots
        totals = write_report(shown, truth, form, output, tracks, recording.unmatched)
        if totals.rates is not None and form != "json":
            print(totals.rates, file=sys.stdout if form == "table" else sys.stderr)
        if totals.frames < len(recording):
            return INTERRUPTED
        causes = partial(options.call, explain, receiver=receiver, recording=recording)
        for text in findings.of_decoding(recording, totals, causes, options["codebook"]):
            note(text)
    return 0


def _frames(options: Options, recipe: Recipe, capture: Capture) -> Capture:
    """With --offset they follow each other from there. Otherwise they are searched for."""
    if options["offset"] is not None:
        return capture
    found = acquire(_codebook(options, recipe), capture)
    if len(found):
        return found
    # A receiver can decode frames in which the search sees nothing: one faint user, or a crowd.
    receiver = Receiver.preset(recipe, _codebook(options, recipe)).eval()
    frames = options.call(decode_recording, receiver=receiver, recording=capture)
    is_heard = options["truth"] or any(len(frame.messages) for frame in frames)
    return replace(found, found=capture.places, unmatched=()) if is_heard else found


def _codebook(options: Options, recipe: Recipe) -> Codebook:
    return on_device(codebook_of(options, recipe), resolve_device(options["device"]))


def _options() -> Options:
    options = Options("decode", decode)
    options.add(
        "file", list[str], None, "A .npy, .npz, .mat, SigMF or raw file, or one an antenna.", True
    )
    options.add(
        "receiver",
        Described | None,
        None,
        "A preset, YAML file or checkpoint. By default best, or tracking for OFDM.",
    )
    options.add_all(decode_recording, skip=["recording"])
    options.add(
        "offset", int | None, None, "The first frame's first sample. By default searched for."
    )
    options.add(
        "carrier_hz", float, 0.0, "A shared carrier offset, or the middle of the search for it."
    )
    options.add("remove_tones", bool, True, "Take out steady tones.")
    options.add_all(open_recording, skip=["path", "length"])
    options.add(
        "ofdm", bool, False, "The file holds time-domain IQ. See --grid for its numerology."
    )
    options.add("truth", str | None, None, "Score against saved frames, or one frame's messages.")
    options.add("format", str | None, None, "table, csv or json. By default as --output ends.")
    options.add("json", bool, False, "The same as --format json.")
    options.add("output", str | None, None, "A file to write, in place of standard output.")
    options.add("overwrite", bool, False, "Replace that file if it exists.")
    options.add("device", str | None, None, "cpu, cuda or cuda:N. By default CUDA if it exists.")
    return add_stages(add_codebook(options))


def _format(options: Options) -> str:
    if options["noise_variance"] is not None:
        check_number("noise_variance", options["noise_variance"], 0, 1e300)
    if options["output"] is not None:
        check_writable(options["output"], options["overwrite"])
    implied = "json" if options["json"] else Path(options["output"] or "").suffix.lower()[1:]
    form = (options["format"] or (implied if implied in FORMATS else "table")).lower()
    if form not in FORMATS:
        raise unknown_name_error("format", form, FORMATS)
    return str(form)


def _scheme(options: Options, recipe: Recipe) -> Scheme:
    """Unless the options choose a codebook, a file of ours names its own."""
    chosen = any(options[key] is not None for key in ("scheme", "codebook_seed", "codebook"))
    if not chosen and (origin := read_origin(options["file"][0])):
        options.values |= {"scheme": asdict(origin.scheme), "codebook_seed": origin.codebook_seed}
    codebook = codebook_of(options, recipe)
    if read_probe(options["file"][0]) is not None:
        check_sent_with(options["file"][0], codebook)
    return codebook.scheme


def _default_receiver(options: Options, scheme: Scheme, grid: ResourceGrid | None) -> str:
    """The paper's for the rival's codebook, or if a stage is to be put among the paper's."""
    if scheme.pilots == "dft" or any(options[slot] for slot in SLOTS):
        return "paper"
    return "tracking" if grid or options["grid"] or options["offset_cycles"] else "best"


def _receiver(options: Options, recipe: Recipe, recording: Recording) -> Receiver:
    """The paper's scheme has two CRCs. Where nothing says which, the first busy frame decides."""
    device, codebook = resolve_device(options["device"]), codebook_of(options, recipe)

    def on(book: Codebook) -> Receiver:
        return Receiver.preset(recipe, on_device(book, device)).eval()

    receiver = on(codebook)
    is_settled = isinstance(options["scheme"], dict) or codebook.scheme not in OTHER_CRC
    if is_settled or codebook.seed is None or not codebook.is_stock:
        return receiver
    chosen = with_recorded_crc(
        receiver,
        lambda scheme: on(Codebook(scheme, codebook.seed or 0)),
        lambda each: options.call(decode_recording, receiver=each, recording=recording),
    )
    if chosen is not receiver:
        note(f"the recording has the paper's {chosen.codebook.scheme.crc_bits}-bit CRC")
    return chosen
