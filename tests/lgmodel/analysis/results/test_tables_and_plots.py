"""Tables and plots show the results, and names stay text in them."""

import io
import math
from xml.etree import ElementTree

import numpy as np
import pytest

import lgkernels as lg
import lgmodel

pytestmark = pytest.mark.cpu
matplotlib = pytest.importorskip("matplotlib")

NAMES = ["<b>x</b> & y", "$a^$ or $b$", "=1+1", "_hidden"]


@pytest.fixture
def oddly_named(chains):
    return chains.measure(
        dict(zip(NAMES, ["W1x1", "W2x2", "chi_top", lambda u: 0 * u.real.sum((1, 2, 3, 4, 5))], strict=True))
    )


def texts(figure):
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(buffer := io.BytesIO(), format="svg")
    return [each.text for each in ElementTree.fromstring(buffer.getvalue()).iterfind(".//{*}text")]


def test_names_stay_text_in_a_notebook(oddly_named):
    page = ElementTree.fromstring(oddly_named._repr_html_())
    assert [cell.text for cell in page.iterfind(".//tbody/tr/th/code")] == NAMES
    assert page.findtext(".//td") == f"{oddly_named[NAMES[0]].value:.6f}"
    assert "_hidden is the same" in page.findtext("p/code") and "tex2jax_ignore" in page.get("class")


def test_names_stay_text_in_a_plot(oddly_named):
    found = texts(oddly_named.plot(NAMES))
    assert all(name in found for name in NAMES)
    with pytest.raises(ValueError, match="cannot plot 'W3x3'"):
        oddly_named.plot("W3x3")


def test_chains_show_their_histories_and_autocorrelation(chains):
    results = chains.measure(["W1x1"])
    _, history, _, autocorrelation = results.plot().axes
    values = results.to_pandas(per_configuration=True)["W1x1"].to_numpy().reshape(4, 50)
    np.testing.assert_array_equal([line.get_ydata() for line in history.lines], values)
    x = values - values.mean()
    assert autocorrelation.lines[0].get_ydata()[1] == pytest.approx((x[:, 1:] * x[:, :-1]).sum() / (x * x).sum())


def test_each_kind_of_data_has_its_panels(weighted):
    found = texts(weighted.measure().plot())
    assert f"ESS {weighted.ess:.1%}" in found and "as drawn" in found and "autocorrelation" not in found
    links = lg.stout(lg.layouts.random_links((4, 4, 4, 4), "U2", batch=10, seed=0), 0.1, "U2", steps=8)
    ensemble = lgmodel.Ensemble.from_links(links)
    assert {"Wilson loop", "Re Polyakov loop", "autocorrelation"} <= {*texts(ensemble.measure().plot())}
    assert {"r/a", "t/a"} <= {*texts(ensemble.measure_potential().plot())}


def test_poor_data_can_be_drawn(chains):
    log_weights = np.append(-math.inf, 30.0 * np.arange(199))
    lopsided = lgmodel.Ensemble.from_links(chains.links, beta=6, log_weights=log_weights)
    noise = lgmodel.Ensemble.from_links(lg.layouts.random_links((8, 8), "U2", batch=9, seed=0))
    ratios = noise.measure("creutz2x2 creutz3x3 creutz4x4")
    assert any("lost in noise" in warning for warning in ratios.warnings)
    for figure in (
        chains[0].measure().plot(),
        lopsided.measure().plot(),
        noise.measure_potential().plot(),
        ratios.plot(list(ratios)),
    ):
        assert figure._repr_png_().startswith(b"\x89PNG")


def test_pandas_gets_the_estimates_and_the_draws(chains, weighted):
    pytest.importorskip("pandas")
    results = chains.measure({"P": "W1x1", "ratio": "creutz2x2", "L": "polyakov"})
    frame, draws = results.to_pandas(), results.to_pandas(per_configuration=True)
    assert frame.loc["P"].to_dict() == vars(results["P"]) and math.isnan(frame.loc["L", "exact"])
    assert list(draws) == ["P", "L"] and draws.loc[(2, 7), "P"] == pytest.approx(chains[2, 7].measure()["W1x1"].value)
    draws = weighted.measure().to_pandas(per_configuration=True)
    mean = np.average(draws["W1x1"], weights=np.exp(draws["log_weights"]))
    assert mean == pytest.approx(weighted.measure()["W1x1"].value)
