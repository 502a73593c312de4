"""More lines of the table in `old_names`."""

MOVED_TO: dict[str, list[str]] = {}
RENAMED_IN: dict[str, dict[str, str]] = {
    "learned.amp.acceptance": {
        "EASY_NATS": "EASY_ROUND_NATS",
        "EASY_SHARE": "EASY_ROUND_SHARE",
        "SCARCE": "MAX_USERS_PER_MESSAGE",
        "caution": "threshold_offset",
    },
    "learned.amp.detector": {
        "LEFTOVER_SHARE": "USERS_PER_NEWCOMER",
        "PER_USER": "SHORTLIST_PER_USER",
        "SPARE": "SHORTLIST_SPARE",
    },
    "learned.amp.lanes": {"lanes_of": "build_lanes"},
    "learned.amp.neural_detector": {"NATS": "NATS_PER_OUTPUT"},
    "learned.amp.neural_refiner": {"NATS": "NATS_PER_OUTPUT"},
    "learned.amp.parts": {"MOST_LAYERS": "MAX_LAYERS", "bounded": "stack_bounded"},
    "learned.amp.pool": {"SPARE": "SPARE_PLACES"},
    "learned.amp.priors": {
        "FLAT_USERS": "PSEUDO_USERS",
        "LEAST_SHARE": "MIN_POWER_SHARE",
        "MOST_SYMBOL_SNR": "MAX_SYMBOL_SNR",
        "MOST_USER_SNR": "MAX_USER_SNR",
        "tempered": "with_noise_floor",
    },
    "learned.amp.refill": {"DROP_BELOW": "MIN_KEPT_LOGIT", "refill": "refill_candidates"},
    "learned.amp.refiner": {"DECODE_ABOVE": "MIN_DECODED_LOGIT"},
    "learned.amp.selective_prior": {
        "IMPOSSIBLE": "LOG_OF_ZERO",
        "MOST_GAIN_ERROR": "MAX_GAIN_ERROR",
        "MOST_SPREAD": "MAX_GAIN_SPREAD",
        "looks_ideal": "has_ideal_channel",
        "prior_for": "resolve_prior",
    },
    "learned.tracking.beams": {
        "EVIDENT": "HALF_WEIGHT_CORRELATION",
        "NEIGHBOURS": "NEIGHBOUR_DISTANCES",
    },
    "learned.tracking.canceller": {"FIRST_STEPS": "NEW_USER_STEPS"},
    "learned.tracking.detector": {
        "COARSE": "COARSE_SPACING",
        "FINE": "FINE_SPACING",
        "LEAST_PROMISING": "MIN_PROMISING",
        "unexplained": "unexplained_samples",
    },
    "learned.tracking.ramps": {"MOST_CYCLES": "MAX_OFFSET_CYCLES", "stepped": "gauss_newton_step"},
    "learned.tracking.refiner": {"STEP": "STEP_SIZE"},
}
