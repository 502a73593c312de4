"""More lines of the table in `old_names`."""

MOVED_TO: dict[str, list[str]] = {}
RENAMED_IN: dict[str, dict[str, str]] = {
    "receiver.stage_checks": {"KINDS": "DTYPE_TESTS"},
    "stages.user_counter": {"FITTED": "GAIN_PILOTS"},
}
