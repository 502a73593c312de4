"""Priors and a canceller for a cell-free array, whose antennas are spread over many access points.

A user has its own gain at each access point, or *point* for short, and is strong at only a few. The
detector and the refiner are those of `amp`, given one of these priors.

| Module | Holds |
|---|---|
| `priors` | `CellFreePrior` for any layout, and `SitePrior`, which learns a map of one site |
| `scan` | The pilot scan of those priors, which scores each point apart |
| `canceller` | `CellFreeCanceller`, which fits the decoded users' channels under such a prior |
"""
