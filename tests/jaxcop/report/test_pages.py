"""What a reader of a report or of a notebook sees."""

import base64
import io
import re
import shutil
import warnings

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

import jaxcop as jc
from jaxcop.copulas.registry import COPULAS
from jaxcop.margins.registry import MARGINS
from jaxcop.plots import dependence, fonts
from jaxcop.report.page import Page

pytestmark = [
    pytest.mark.usefixtures("unoptimised"),
    pytest.mark.filterwarnings("ignore::jaxcop.JaxcopWarning"),
]
EASTERN = {"贵州茅台": 0.5, "トヨタ": 0.3, "삼성전자": 0.2}


@pytest.fixture(scope="module")
def report(fit):
    return fit.report()


def test_the_questions_come_first_and_the_sampler_last(report, fit):
    headings = re.findall(r"<h2[^>]*>(.*?)</h2>", report.replace("&#x27;", "'"))
    opening = ["Tomorrow's risk", "What drives it", "What has changed", "Whether to trust it"]
    assert headings[:5] == [*opening, "Dependence"] and headings[-1] == "The sampler"
    assert f"{fit.forecast().risk()['var'][0]:.2%}" in report
    assert f"forecast at {fit.volatility(next_day=True).iloc[-1].mean():.2%}" in report
    assert "persistence of the loadings" in report and "(s)" not in report


def test_the_section_through_time_ends_with_tomorrows_figures(report, fit):
    section = report.split(">Through time</h2>")[1].split("<h2")[0]
    tomorrow = fit.systemic(replay=0, days=0, next_day=True)["mes"].iloc[0]
    assert all(f"{value:.2%}" in section for value in tomorrow.dropna())
    assert "Not shown" not in section and section.count("<img") >= 2


def test_plots_through_time_draw_the_tables_own_figures():
    days = pd.bdate_range("2008-01-01", periods=5)
    mes = pd.DataFrame(np.arange(40.0).reshape(5, 8), days, [*"ABCDEFG", "$H"])
    mes.iloc[3:, 0] = np.nan
    table = pd.concat({"mes": mes, "mes_mcse": 0 * mes + 1}, axis=1, names=["measure", "series"])
    (axes,) = jc.plots.through_time(table).axes
    assert [text.get_text() for text in axes.get_legend().get_texts()] == [r"\$H", "G", "F"]
    np.testing.assert_array_equal(axes.lines[0].get_ydata(), mes["$H"])
    (axes,) = jc.plots.through_time(table, "B").axes
    assert axes.collections[-1].get_paths()[0].vertices[:, 1].max() == pytest.approx(34.96, 1e-4)
    axes = jc.plots.systemic_map(table).axes[0]
    np.testing.assert_array_equal(axes.collections[0].get_array().filled(np.nan), mes.T)
    for arguments, words in (((table, "Z"), "no series 'Z'"), ((mes,), "must be from a fit's")):
        with pytest.raises(jc.InputError, match=words):
            jc.plots.through_time(*arguments)


def test_in_a_browser_it_fits_a_phone_and_asks_for_nothing(report, tmp_path):
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("needs Chromium")
    (file := tmp_path / "report.html").write_text(report, encoding="utf-8")
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium).new_page()
        asked = []
        page.on("request", lambda request: asked.append(request.url))
        page.on("console", lambda message: asked.append(message.text))
        page.goto(file.as_uri())
        assert [url for url in asked if not url.startswith("data:")] == [file.as_uri()]
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 500)")
        for width, media in ((1400, "screen"), (360, "screen"), (700, "print")):
            page.set_viewport_size({"width": width, "height": 800})
            page.emulate_media(media=media)
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            assert page.locator(".cards div").first.bounding_box()["y"] < 700
            assert page.locator("nav").is_visible() == (media == "screen")
        assert page.get_by_role("cell", name="<b>", exact=True).count()


@pytest.mark.parametrize("count", [4, 150])
def test_a_forest_plot_names_its_rows_and_has_no_lone_point(fit, count):
    values = np.random.default_rng(0).permutation(count).astype(float)
    rows = pd.DataFrame({"parameter": "copula.f_c", "estimate": values, "sd": 1.0, "fixed": False})
    rows = rows.assign(label=[f"S{value:.0f}" for value in values], lower=values - 2)
    rows = pd.concat([rows, rows[:1].assign(parameter="copula.nu")]).assign(upper=200)
    one, many = jc.plots.parameters(jc.Fit(**vars(fit) | {"estimates": rows})).axes
    names = [label.get_text() for label in many.get_yticklabels()]
    if count == 4:
        assert names == rows["label"][:4].tolist()
    else:
        assert (names[0], names[10], names[-1]) == ("S149", "130 others", "S0")
    assert "degrees of freedom" in one.get_title("left")
    assert one.collections and all(line.get_marker() == "None" for line in one.lines)


def test_the_map_puts_each_cluster_together_and_keeps_groups_whole():
    cluster = np.random.default_rng(0).permutation(np.repeat([0, 1, 2], 5))
    matrix = np.where(cluster[:, None] == cluster, 0.7, 0.2) + 0.3 * np.eye(15)
    (order,) = dependence._clustered(matrix, {"all": np.arange(15)}).values()
    assert np.count_nonzero(np.diff(cluster[order])) == 2
    groups = {"few": np.arange(4), "more": np.arange(4, 15)}
    found = dependence._clustered(matrix, groups)
    assert all(sorted(found[label]) == list(groups[label]) for label in groups)


def test_eastern_names_are_drawn_with_an_installed_font():
    figure = jc.plots.weights(EASTERN)
    if not fonts.can_draw(figure):
        pytest.skip("needs a font such as Noto Sans CJK")
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # Matplotlib warns of each missing glyph
        figure.savefig(io.BytesIO(), format="png")


def test_without_a_font_a_report_leaves_the_names_to_the_browser(monkeypatch):
    monkeypatch.setattr(fonts, "_family_with", lambda _: None)
    page = Page("", "")
    page.figure(jc.plots.weights(EASTERN | {"<script>": 0.1}), "")
    drawing = base64.b64decode(re.search(r'svg\+xml;base64,([^"]*)', page.html())[1]).decode()
    assert all(f">{name}</text>" in drawing for name in EASTERN) and "<script>" not in drawing


def test_every_parameter_of_every_model_has_plain_words():
    specs = [kind() for kind in (*COPULAS.models.values(), *MARGINS.models.values())]
    specs = [spec for spec in specs if type(spec).__module__.startswith("jaxcop.")]
    specs += [
        jc.copulas.GasFactor(
            family="skew-t", sector_factors=True, sector_dynamic=True, extra_factors=1
        ),
        jc.copulas.StochasticFactor(family="gh", covariates=["vix"]),
        jc.copulas.Dcc(dynamics="adcc"),
        jc.copulas.Max(family="t-gumbel"),
        jc.margins.Gjr(ar=2, ma=2, p=2, q=2, dist="skew-t"),
        jc.margins.StochasticVolatility(ar=2, covariates=["vix_3"], dist="skew-t"),
    ]
    for spec in specs:
        assert all(map(spec.meaning, getattr(spec, "parameters", ["omega"]))), spec


def test_a_notebook_shows_short_summaries_with_names_as_text(fit):
    doubted = jc.Fit(**vars(fit) | {"info": fit.info | {"warnings": ["<i> is stale"]}})
    shown = doubted._repr_html_()
    assert "1 warning:" in shown and "&lt;i&gt; is stale" in shown and shown.count("<tr>") == 6
    scenarios = fit.forecast()
    assert f"{scenarios.risk()['cvar'][1]:.2%}" in scenarios._repr_html_()
