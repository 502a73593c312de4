"""More lines of the table in `old_names`."""

MOVED_TO: dict[str, list[str]] = {}
RENAMED_IN: dict[str, dict[str, str]] = {
    "channel.grid_effects": {"MOST_SHIFT": "MAX_RELATIVE_SHIFT"},
    "channel.urban": {"DROP": "USERS_PER_DROP", "LIGHT": "SPEED_OF_LIGHT"},
    "polar.code": {"MOST_BY_PRODUCT": "MAX_MATMUL_LENGTH"},
    "polar.fused": {"Best": "SearchResult", "distrusted": "failed_devices"},
    "rivals.cube_split": {"MOST_BITS": "MAX_BITS_PER_COORDINATE", "TINY": "MIN_SCALE_POWER"},
    "rivals.decomposition": {"outer": "kronecker_rows"},
    "rivals.tensor_based": {
        "FADED": "MIN_TERM_AMPLITUDE",
        "LEAST_FIT": "MIN_FIT",
        "LEAST_KEPT_FIT": "MIN_FIT_RATIO",
        "SPARE": "EXTRA_TERMS",
    },
    "scheme.coding": {"NEIGHBOURS": "LIKELIEST_LIST_SIZE"},
    "scheme.grid": {"MOST_WAVEFORM": "MAX_WAVEFORM_SAMPLES"},
    "scheme.seeded_tables": {
        "MOST_INTERLEAVERS": "MAX_INTERLEAVERS",
        "SEQUENCES": "SEQUENCE_POOL_SIZE",
        "SEQUENCES_A_WINDOW": "SEQUENCES_PER_WINDOW",
    },
    "scheme.sizes": {"MOST_LANES": "MAX_LANES"},
    "scheme.user_tables": {
        "check_code": "build_polar_code",
        "check_tables": "build_tables",
        "frozen_columns": "frozen_column_order",
    },
}
