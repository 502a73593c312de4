"""More lines of the table in `old_names`."""

MOVED_TO: dict[str, list[str]] = {"experiments.thresholds": ["experiments.threshold_search"]}
RENAMED_IN: dict[str, dict[str, str]] = {
    "experiments.distances": {"worded": "format_distance"},
    "experiments.formatting": {
        "PICTURES": "PICTURE_SUFFIXES",
        "flat": "flatten_row",
        "with_interval": "format_with_interval",
    },
    "experiments.store.revisions": {"maker": "describe_code"},
    "experiments.thresholds": {"Curve": "CountsByEbn0", "STEEP": "STEEP_RATIO"},
    "metrics.bounds": {"MOST": "MAX_SIZE"},
    "metrics.state_evolution": {"evolve": "evolve_state", "thresholds": "predict_thresholds"},
    "reports.plots": {
        "LEGEND_COLUMNS": "LEGEND_WIDTH",
        "PICTURES": "PICTURE_SUFFIXES",
        "TABLES": "TABLE_FORMATTERS",
    },
}
