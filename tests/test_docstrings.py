"""The examples in the package's docstrings run, and the main classes have one."""

import doctest
import re
from importlib import import_module
from pkgutil import resolve_name

import pytest
from helpers import ROOT

SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): text
    for path in sorted((ROOT / "torchfasura").rglob("*.py"))
    if ">>>" in (text := path.read_text(encoding="utf-8"))
}
MAIN_CLASSES = [
    "channel.Effect",
    "channel.RayleighChannel",
    "learned.NeuralRefiner",
    "learned.UnfoldedDetector",
    "polar.ListDecoder",
    "polar.PolarCode",
    "scheme.ResourceGrid",
    "scheme.Scheme",
    "scheme.Transmitter",
    "stages.EnergyDetector",
    "stages.Round",
]


@pytest.mark.parametrize("module", SOURCES)
def test_docstring_examples_run(module):
    runner, report, examples = doctest.DocTestRunner(verbose=False), [], 0
    # With none of the module's names, so that each example must import what it uses.
    for test in doctest.DocTestFinder().find(import_module(module), globs={}):
        examples += len(test.examples)
        runner.run(test, out=report.append)
    assert not runner.failures, "".join(report)
    prompts = re.findall(r"^ *>>> +[^#\s]", SOURCES[module], re.MULTILINE)
    assert examples >= len(prompts), "doctest cannot reach an example, such as one under a field"


@pytest.mark.parametrize("name", MAIN_CLASSES)
def test_a_main_class_has_an_example_in_its_docstring(name):
    kind = resolve_name(f"torchfasura.{name}")
    _, _, example = kind.__doc__.partition("Example:")
    assert doctest.DocTestParser().get_examples(example)
    assert kind.__module__ in SOURCES
