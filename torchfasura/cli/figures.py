"""The command that draws result files."""

from collections.abc import Sequence

from torchfasura.cli.options import Options
from torchfasura.reports import plots


def plot(arguments: Sequence[str]) -> None:
    """Run `torchfasura plot`, which draws result files and can log the figure to TensorBoard."""
    options = Options("plot", plots.plot).add_all(plots.plot, positional="results")
    options.add("tensorboard", str | None, None, "A folder in which to log the figure.")
    figure = options.parse(arguments).call(plots.plot)
    if options["tensorboard"] is not None:
        from torch.utils.tensorboard import SummaryWriter

        with SummaryWriter(options["tensorboard"]) as writer:
            writer.add_figure("figure", figure)
    print("Wrote", ", ".join(options["output"]))
