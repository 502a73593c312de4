"""More lines of the table in `old_names`."""

MOVED_TO: dict[str, list[str]] = {}
RENAMED_IN: dict[str, dict[str, str]] = {
    "cli": {"note": "print_note"},
    "cli.experiments": {"add_stages": "add_receiver_options", "recipe_of": "recipe_from_options"},
    "cli.options": {"Described": "NameOrMapping"},
    "cli.reports": {"FORMATS": "HEADERS", "ROWS": "ROW_TEMPLATES"},
    "cli.signals": {"add_codebook": "add_codebook_options", "codebook_of": "codebook_from_options"},
    "files.captures": {"KEY": "OFDM_KEY", "RATE": "SAMPLE_RATE_KEY", "VERSION": "OFDM_VERSION"},
    "files.codebooks": {"number": "read_number", "stored_scheme": "read_scheme"},
    "files.matlab_v5": {"NUMBERS": "NUMBER_DTYPES"},
    "files.raw_files": {"ALIASES": "DATATYPE_ALIASES", "interleaved": "map_interleaved"},
    "files.sigmf_files": {
        "COLLECTION": "COLLECTION_SUFFIX",
        "DATA": "DATA_SUFFIX",
        "Find": "FindFile",
        "META": "META_SUFFIX",
        "is_described": "has_sigmf_metadata",
    },
    "files.stored": {
        "Stored": "StoredArray",
        "joined": "concatenate",
        "mapped": "map_array",
        "native": "to_native",
        "with_last_axis": "append_axis",
    },
    "radio.decoding": {"DC_EVIDENT": "DC_THRESHOLD"},
}
