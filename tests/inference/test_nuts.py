"""The adapter to nutpie, its cache on disk, and the way round it."""

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy.special import gammaln

from nonignorable.inference import graphs, nutpie_adapter, nuts
from nonignorable.inference.density import Density


def normal_means(y, sd=1.0):
    with pm.Model(coords={"area": range(len(y))}) as model:
        mean = pm.Normal("mean", 0, sd, dims="area")
        pm.Normal("y", mean, 1, observed=pm.Data("seen", np.array(y), dims="area"), dims="area")
    return Density(model)


def assert_conjugate(y):
    rng = np.random.default_rng(0)
    points, _ = nuts.sample(normal_means(y), 2000, 2, nuts.DEFAULTS, rng, lambda *_: None)
    # Four standard errors, if the 4,000 draws are worth 2,000.
    np.testing.assert_allclose(points.mean(axis=(0, 1)), np.array(y) / 2, atol=0.064)
    np.testing.assert_allclose(points.var(axis=(0, 1)), 0.5, atol=0.064)


def test_a_new_process_finds_the_callback_on_disk_for_data_of_any_size(monkeypatch):
    assert_conjugate([1.0, -2.0])
    graphs._compiled.clear()
    monkeypatch.delattr(nutpie_adapter, "without_checks")  # Only compiling needs it.
    monkeypatch.delattr(nuts, "_by_public_compiler")
    assert_conjugate([3.0, 0.0, 4.0])


@pytest.mark.parametrize("change", ["release", "class"])
def test_the_public_compiler_takes_over_when_nutpie_changes(monkeypatch, caplog, change):
    if change == "release":
        monkeypatch.setattr(nutpie, "__version__", "0.17.0")
    else:
        monkeypatch.setattr(nutpie_adapter, "CompiledPyMCModel", lambda renamed: None)
    with caplog.at_level("INFO", "nonignorable"):
        assert_conjugate([1.0, -2.0])
    assert "nutpie's own compiler" in caplog.text


def test_the_wrong_code_on_disk_is_never_used(monkeypatch):
    monkeypatch.setattr(nutpie_adapter, "fingerprint", lambda *_: "one key for two test models")
    graphs._compiled.clear()
    nutpie_adapter.compiled(normal_means([1.0], sd=2.0))
    with pytest.raises(NotImplementedError, match="differs from the declared"):
        nutpie_adapter.compiled(normal_means([1.0], sd=3.0))
    graphs._compiled.clear()


def test_a_fingerprint_follows_the_constants_and_the_wiring():
    x, y = pt.dvectors("x", "y")
    made = [x - 2 * y, x - 2 * y, x - 3 * y, y - 2 * x, x + 2 * y]
    keys = [graphs.fingerprint([x, y], [graph]) for graph in made]
    assert keys[0] == keys[1] and len(set(keys)) == 4


def test_what_follows_from_the_data_alone_is_worked_out_once():
    x = pt.dvector()
    with pm.Model():
        graph = x * pt.gammaln(pm.Data("n", np.array([3.0, 9.0])) + 1)
    function, data = graphs.compile_once(graphs.interpreted, [x], [graph])
    np.testing.assert_allclose(data, [gammaln([4, 10])])
    np.testing.assert_allclose(function(np.array([1.0, 2]), *data)[0], gammaln([4, 10]) * [1, 2])
