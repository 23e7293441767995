import inspect

import numpy as np
import pytest

import relfit
from feature_extractors.options import EmbedOptions
from relfit.core.caller import option_names
from relfit.discrepancies.table import DISCREPANCIES

FUNCTIONS = [name for name in relfit.__all__ if inspect.isfunction(getattr(relfit, name))]
DATA = np.zeros((30, 2))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_docstring_covers_every_argument_and_has_an_example(name):
    function = getattr(relfit, name)
    text = inspect.getdoc(function)
    described = text[text.index("Args:") : text.index("Returns:")]
    listed = {
        word.strip("*, ") for line in described.splitlines() if ": " in line for word in line.split(":")[0].split()
    }
    parameters = set(inspect.signature(function).parameters)
    assert parameters <= listed or (name == "embed" and set(option_names(EmbedOptions)) <= listed)
    assert f"relfit.{name}(" in text[text.index("Example:") :]


@pytest.mark.parametrize(
    ("function", "arguments", "typed", "meant"),
    [
        ("embed", ["no-such-folder"], "batchsize", "batch_size"),
        ("compare", [dict.fromkeys("ab", DATA), DATA], "alhpa", "alpha"),
        ("score", [{"a": DATA}, DATA], "num_workers", "workers"),
        ("Monitor", [DATA], "planned_update", "planned_updates"),
        ("RelfitCallback", [DATA], "latent_size", "latent_shape"),
        ("RelfitCallback", [DATA], "every_n_epoch", "every_n_epochs"),
        ("RelativeFit", [], "extracter", "extractor"),
    ],
)
def test_a_mistyped_option_is_refused_at_once(function, arguments, typed, meant):
    with pytest.raises(relfit.InputError, match=f"no option '{typed}'. Did you mean '{meant}'") as caught:
        getattr(relfit, function)(*arguments, **{typed: 1})
    assert isinstance(caught.value, TypeError)


@pytest.mark.parametrize("name", DISCREPANCIES)
@pytest.mark.usefixtures("without_exhibits")
def test_every_caller_knows_every_discrepancy(name, rng, cli):
    p, q, real = rng.normal(size=(3, 200, 2))
    models, entry = {"p": p + 2, "q": q}, DISCREPANCIES[name]
    assert relfit.rank(models, real, metric=name).best_set == ["q"]
    assert relfit.compare(models, real, tests=name, progress=False).better == "q"
    metric = relfit.RelativeFit(metric=name)
    metric.update(p + 2, q, real)
    assert metric.compute()["statistic"] > 2
    assert entry.test in cli("compare", "--help").out
    if entry.monitors:
        assert relfit.Monitor(real, metric=name).update(q).status == "first"
    else:
        with pytest.raises(relfit.InputError, match="metric must be"):
            relfit.Monitor(real, metric=name)


def test_the_command_line_names_a_missing_argument_and_has_help(cli):
    assert "Missing argument" in cli("compare", code=2).err
    for command in ("compare", "diagnose", "ratings", "score", "embed", "fid", "demo", "cache"):
        text = cli(command, "--help").out
        assert ("Usage" in text, "<bool>" in text + cli("--help").out) == (True, False)
