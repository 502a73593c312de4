"""Stages that also estimate each user's timing and carrier offsets and multipath on an OFDM grid.

They extend the stages of `amp`, by multiplying each user's signal by its estimated response.

| Module | Holds |
|---|---|
| `ramps` | The five numbers that describe a response, and the Gauss-Newton step on them |
| `detector` | `TrackingDetector`, which scans the pilots under trial offsets |
| `refiner` | `TrackingRefiner`, which updates the responses in every layer |
| `canceller` | `TrackingCanceller`, which fits the decoded users' responses and reports offsets |
| `beams` | The refiner's prior and denoiser, for users whose power arrives from a few directions |
"""
