"""The unfolded and neural stages, and the approximate message passing (AMP) that they run.

Start with `detector`, whose layer is four equations, and go on to `layers` and `refiner`.

| Module | Holds |
|---|---|
| `detector` | `UnfoldedDetector`: MMV-AMP on a shortlist of pilots |
| `refiner` | `UnfoldedRefiner`: the loop over the layers, and the test for accepting a word |
| `layers` | The equations of one layer of the refiner |
| `neural_detector`, `neural_refiner` | The same two stages, with small networks added |
| `priors`, `selective_prior` | The assumed distributions of the channels, and their denoisers |
| `inputs`, `pool` | What a refiner's layer is given, and the state that the layer updates |
| `refill` | Replacing unlikely candidates by new ones |
| `acceptance` | Terms of the test for accepting a word |
| `lanes`, `products` | Powers and products for a spatially coupled scheme |
| `parts` | Trainable building blocks, and damping |
"""
