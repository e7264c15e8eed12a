"""Sliders on a fit, and a page's figures and tables by name."""

import os
import shutil
import socket
import subprocess
import sys
import time

import numpy as np
import pytest
from matplotlib.figure import Figure

import epigrad as eg

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def fit():
    cases = eg.read_counts("data/demo_simulated_wave.csv", population=1e7, simulated=True)
    return eg.fit(eg.models.Network, cases.between(None, cases.series.index[45]), generation_time=6, full=False)


def test_a_slider_runs_the_scenario_that_it_names(fit):
    pytest.importorskip("ipywidgets")
    explorer = fit.explore(draws=40)
    assert list(explorer.sliders) == ["scale.transmission", "set.x", "scale.cv2"] and explorer.changes == {}
    last, unchanged = explorer.run.last, explorer.run.infections
    explorer.sliders["set.x"].value = 0.2
    # A restriction multiplies transmission by its complement, squared.
    same = fit.simulate(last, policy={"transmission": 0.64}, draws=40)
    np.testing.assert_allclose(explorer.run.infections, same.infections, rtol=1e-6)
    assert explorer.run.infections.sum() < 0.95 * unchanged.sum()
    with pytest.raises(eg.InputError, match="cv2"):
        fit.explore(sliders={"scale.cv3": (0, 1)})


def test_every_figure_and_table_of_a_page_has_a_name(fit):
    plan = eg.optimize(eg.problems.Lockdown(fit.draws(8), weeks=6, ifr=0.005, currency="yen", gdp_per_head=4e6))
    for result in (fit, plan):
        for name, kind in result.contents()["kind"].items():
            assert len(result.table(name, "ja") if kind == "table" else result.figure(name).axes) > 0
    assert plan.figure("deaths").get_figwidth() == pytest.approx(89 / 25.4)
    ax = Figure().add_subplot()
    assert plan.figure("deaths", ax) is ax.figure and "Simulated data" in ax.get_title() + ax.get_title("left")
    with pytest.raises(eg.InputError, match="deaths"):
        plan.figure("death")

    table, means = plan.table("outcomes").set_index("outcome"), plan.summary["differences"]["optimal"]
    without, under, change = (float(each.replace(",", "").replace("−", "-")) for each in table.loc["Deaths"][:3])
    assert under - without == change == pytest.approx(means["deaths"]["mean"] * plan.summary["population"], rel=0.1)
    amount, power, _ = table.loc["Cost", "change"].split()
    yen = means["cost"]["mean"] * plan.summary["population"] * 4e6 / 365
    assert float(amount) * {"million": 1e6, "billion": 1e9}[power] == pytest.approx(yen, rel=0.01)
    orders = plan.table("orders")
    assert orders["weeks"][0].startswith("1") and orders["weeks"].iloc[-1].endswith("6")
    assert orders["first day"][0] == plan.summary["horizon"]["first"]


def test_a_slider_redraws_in_a_browser(fit, tmp_path):
    nbformat, playwright = (pytest.importorskip(name) for name in ("nbformat", "playwright.sync_api"))
    if (program := shutil.which("chromium") or shutil.which("chromium-browser")) is None:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("needs chromium")
    eg.save(fit, tmp_path / "fit", page=False)
    cell = nbformat.v4.new_code_cell('import epigrad as eg\neg.load("fit").explore(draws=40)')
    kernel = {"kernelspec": {"name": "python3", "display_name": "Python 3"}}
    nbformat.write(nbformat.v4.new_notebook(cells=[cell], metadata=kernel), tmp_path / "a.ipynb")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    flags = [f"--port={port}", "--ip=127.0.0.1", "--no-browser", "--allow-root", "--IdentityProvider.token=test"]
    flags += ["--LabApp.news_url=None", "--LabApp.extension_manager=readonly"]
    flags += ["--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate"]
    home = {f"JUPYTER_{kind}_DIR": str(tmp_path / kind) for kind in ("CONFIG", "DATA", "RUNTIME")}
    server = subprocess.Popen([sys.executable, "-m", "jupyterlab", *flags], cwd=tmp_path, env=os.environ | home)
    try:
        while server.poll() is None and not list((tmp_path / "RUNTIME").glob("jpserver-*.json")):
            time.sleep(0.2)
        time.sleep(1)
        with playwright.sync_playwright() as driver:
            page = driver.chromium.launch(executable_path=program).new_page(viewport={"width": 1200, "height": 900})
            page.set_default_timeout(180_000)
            page.goto(f"http://127.0.0.1:{port}/doc/tree/a.ipynb?token=test")
            page.get_by_text("(ipykernel) | Idle").wait_for()
            page.locator(".jp-Cell .cm-content").first.click()
            page.keyboard.press("Control+Enter")
            page.get_by_text("cases, as fitted").wait_for()
            before = page.locator(".widget-html svg").first.inner_html()
            page.locator(".noUi-base").first.click(position={"x": 20, "y": 1})
            page.get_by_text("cases: -").wait_for()
            assert page.locator(".widget-html svg").first.inner_html() != before
    finally:
        server.terminate()
        server.wait()
