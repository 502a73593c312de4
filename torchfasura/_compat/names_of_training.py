"""More lines of the table in `old_names`."""

MOVED_TO: dict[str, list[str]] = {}
RENAMED_IN: dict[str, dict[str, str]] = {
    "serialization.checkpoints": {"SIZES": "TIED_SCHEME_FIELDS"},
    "serialization.class_paths": {"check_plain": "check_untrusted_spec"},
    "serialization.old_checkpoints": {"PREFIX": "VERSION_1_PREFIX"},
    "serialization.preset_table": {"locate": "resolve_shipped_path"},
    "training.data": {"Frames": "SimulatedDataset"},
    "training.loading": {"FreshFrames": "FreshBatchSampler"},
    "training.losses": {"FEW_USERS": "USER_COUNT_OFFSET"},
    "training.monitor": {
        "CURVES": "CURVE_LABELS",
        "HEADLINE": "ERROR_RATE_SECTION",
        "METRIC": "MAIN_METRIC",
    },
    "training.objective": {"losses_of": "weighted_losses", "watch": "decode_with_trace"},
    "training.one_stage": {"Described": "NameOrMapping"},
    "training.summaries": {"MOST_LAYERS": "MAX_VECTOR_LENGTH"},
}
