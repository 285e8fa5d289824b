"""Each figure is checked through the numbers that matplotlib holds for it."""

import json
import re
import tracemalloc

import matplotlib
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.collections import QuadMesh
from matplotlib.colors import LogNorm
from matplotlib.contour import ContourSet
from matplotlib.mathtext import MathTextParser
from scipy.stats import qmc

import sweep
from sweep import Status, SweepError
from sweep.report.drawing import draw
from sweep.report.figures import labels, save_all, style
from sweep.report.figures.elasticity import tornado

BETA, GAMMA = np.linspace(0.1, 2, 40), np.linspace(0.2, 1, 30)
TIME = xr.DataArray(np.linspace(0, 1, 11), dims="time")
MODEL = json.dumps({"time_unit": "day", "units": {"beta": "1/day"}})


def result(along=None, **varied):
    coords = {name: (along or name, np.asarray(values)) for name, values in varied.items()}
    data = xr.Dataset(coords=coords, attrs={"kind": "sweep", "model": MODEL})
    zero = sum(0 * data[name] for name in varied)
    data["status"] = zero.astype("uint16")
    r0 = zero + data.coords.get("beta", 1.0) / data.coords.get("gamma", 0.5)
    if "R0" not in varied:
        data["R0"] = r0.assign_attrs(formula="R0")
    data["peak_I"] = (r0**2).assign_attrs(formula="peak(I)", units="people")
    return data


def with_series(data, **series):
    for name, values in series.items():
        data[name] = values.transpose(..., "time").assign_attrs(formula=f"series({name})")
    return data.assign_coords(time=TIME)


def spoil(data, where, status):
    data["status"] = data["status"].where(~where, int(status))
    data["peak_I"] = data["peak_I"].where(~where)
    return data


def artists(axes, kind):
    return [artist for artist in axes.collections if isinstance(artist, kind)]


def key(figure):
    return [text.get_text() for legend in figure.legends for text in legend.get_texts()]


def line(axes, label):
    (found,) = (line for line in axes.lines if line.get_label() == label)
    return found


def test_a_heat_map_puts_each_value_in_its_cell_and_the_contour_where_r0_is_1():
    shuffled = np.random.default_rng(1).permutation(GAMMA)
    figure = draw(result(beta=BETA[::-1], gamma=shuffled))["peak_I"]
    axes, bar = figure.axes
    (mesh,), (contour,) = artists(axes, QuadMesh), artists(axes, ContourSet)
    np.testing.assert_allclose(mesh.get_array(), (BETA / GAMMA[:, None]) ** 2)
    assert (axes.get_xlim(), axes.get_ylim()) == ((0.1, 2), (0.2, 1))
    beta, gamma = contour.get_paths()[0].vertices.T
    np.testing.assert_allclose(beta, gamma, rtol=5e-3)
    assert (axes.get_xlabel(), axes.get_ylabel()) == (r"$\beta$ (1/day)", r"$\gamma$")
    assert bar.get_ylabel() == "peak($I$) (people)"
    (note,) = axes.texts
    assert note.get_text() == "$R_{0}$ = 1" and note.xy[0] == pytest.approx(note.xy[1], rel=5e-3)


def test_no_threshold_is_promised_where_r0_stays_above_1():
    assert not draw(result(beta=BETA + 5, gamma=GAMMA))["peak_I"].axes[0].texts


def test_axes_and_colours_that_go_by_ratios_are_logarithmic():
    axes = draw(result(beta=np.geomspace(1e-3, 1, 20), gamma=GAMMA))["peak_I"].axes[0]
    assert (axes.get_xscale(), axes.get_yscale()) == ("log", "linear")
    assert isinstance(artists(axes, QuadMesh)[0].norm, LogNorm)


def test_a_short_axis_gives_lines_marked_where_r0_crosses_1():
    axes = draw(result(gamma=[0.5, 1.0], beta=BETA))["peak_I"].axes[0]
    np.testing.assert_allclose(line(axes, r"$\gamma$ = 0.5").get_xydata().T, [BETA, 4 * BETA**2])
    marks = [line.get_xdata()[0] for line in axes.lines if line.get_label() == "$R_{0}$ = 1"]
    np.testing.assert_allclose(marks, [0.5, 1.0])


def test_an_r0_axis_is_ruled_at_1():
    data = result(R0=np.linspace(0.5, 3, 12), gamma=GAMMA)
    (contour,) = artists(draw(data)["peak_I"].axes[0], ContourSet)
    np.testing.assert_allclose(contour.get_paths()[0].vertices[:, 0], 1)
    axes = draw(data.isel(gamma=0))["peak_I"].axes[0]
    assert list(line(axes, "$R_{0}$ = 1").get_xdata()) == [1, 1]


def test_further_axes_become_panels_and_then_are_held_and_named():
    data = result(p=[1, 2], beta=BETA, q=[7], gamma=[0.25, 0.5, 1.0], mu=GAMMA)
    figure = draw(data)["peak_I"]
    assert [axes.get_title() for axes in figure.axes[:3]] == [
        rf"$\gamma$ = {value}" for value in (0.25, 0.5, 1)
    ]
    np.testing.assert_allclose(artists(figure.axes[1], QuadMesh)[0].get_array()[0], 4 * BETA**2)
    assert figure.get_suptitle() == "$p$ = 1"


def test_failed_and_missing_runs_are_told_apart_and_announced():
    data = result(beta=BETA, gamma=GAMMA)
    data = spoil(data, data.gamma == 1, Status.STEP_LIMIT)
    # Another reader may find anything in a row that is not computed.
    data["status"][30:] = int(Status.NOT_COMPUTED)
    figure = draw(data)["peak_I"]
    values, failed = (mesh.get_array() for mesh in artists(figure.axes[0], QuadMesh))
    assert values.mask[:, 30:].all() and values.count() == 29 * 30
    assert failed.count() == failed[-1, :30].count() == 30
    assert {"failed run", "not computed"} <= set(key(figure))
    note = "UNFINISHED: 75% of 1,200 runs computed; 30 of 1,200 runs failed in some output"
    assert figure.get_suptitle() == note and note in figure.get_label()


def test_a_nearly_finished_result_is_not_rounded_up_to_finished():
    data = result(beta=np.linspace(1, 2, 100_000))
    data["status"][-1] = int(Status.NOT_COMPUTED)
    assert "99.9%" in draw(data)["R0"].get_suptitle()


def test_r0_of_a_model_that_changes_with_time_says_so():
    data = result(beta=BETA)
    data.R0.attrs["note"] = "R0 is for t = 0."
    figure = draw(data)["R0"]
    assert "at the start" in figure.get_suptitle() and "R0 is for t = 0." in figure.get_label()


def test_elements_of_an_unnamed_axis_go_by_their_index():
    data = result(beta=BETA)
    data["ends"] = data.peak_I * xr.DataArray([[1, 2]], dims=("ends_axis0", "ends_axis1"))
    assert key(draw(data)["ends"])[:2] == ["[0,0]", "[0,1]"]


def test_lines_mark_failed_runs_and_keep_a_good_run_between_two():
    data = result(beta=BETA)
    axes = draw(spoil(data, data.beta.isin(BETA[[3, 5]]), Status.NOT_FINITE))["peak_I"].axes[0]
    np.testing.assert_array_equal(line(axes, "failed run").get_xdata(), BETA[[3, 5]])
    assert [BETA[4]] in [list(line.get_xdata()) for line in axes.lines]


@pytest.mark.parametrize("status", [Status.NOT_FINITE, Status.NOT_COMPUTED])
@pytest.mark.parametrize(
    "varied",
    [
        {"beta": [1.0]},
        {"beta": BETA},
        {"beta": BETA, "gamma": GAMMA},
        {"along": "run", "beta": BETA, "gamma": BETA[::-1]},
        {"S(0)": [1.0, 2.0]},
    ],
)
def test_a_result_without_one_good_run_still_draws(varied, status):
    data = result(**varied).drop_vars("R0")
    data = spoil(data, data.status == 0, status)
    figures = draw(with_series(data, S=data.peak_I * TIME, I=data.peak_I * TIME))
    for figure in figures.values():
        assert re.search("failed|UNFINISHED", figure.get_suptitle())
        figure.draw_without_rendering()
    assert "trajectories" in figures


def test_a_thinned_sobol_sample_still_covers_its_square():
    beta, gamma = 0.1 + qmc.Sobol(2, rng=0).random_base2(16).T
    axes = draw(result("run", beta=beta, gamma=gamma))["peak_I"].axes[0]
    points = axes.collections[0]
    x, y = points.get_offsets().T
    np.testing.assert_allclose(points.get_array(), (x / y) ** 2)
    assert len(x) == 5000 and np.histogram2d(x, y, 4)[0].min() > 250
    np.testing.assert_allclose(*artists(axes, ContourSet)[0].get_paths()[0].vertices.T, rtol=0.02)


def test_a_sample_of_more_inputs_has_a_panel_for_each():
    columns = dict(
        zip(["beta", "gamma", "mu"], np.random.default_rng(0).random((3, 50)), strict=True)
    )
    data = result("run", **columns)
    for axes, values in zip(draw(data)["peak_I"].axes, columns.values(), strict=True):
        np.testing.assert_array_equal(axes.collections[0].get_offsets().T, [values, data.peak_I])


def test_named_runs_are_bars_and_lines_under_their_names():
    data = result("run", beta=[1.0, 2.0]).assign_coords(case=("run", ["mild", "severe"]))
    figures = draw(with_series(data, I=data.R0 * TIME))
    axes = figures["peak_I"].axes[0]
    assert [text.get_text() for text in axes.get_yticklabels()] == ["mild", "severe"]
    assert [bar.get_width() for bar in axes.patches] == [4, 16]
    np.testing.assert_allclose(
        line(figures["trajectories"].axes[0], "severe").get_ydata(), 4 * TIME
    )


def test_bands_are_the_quantiles_of_the_good_runs():
    data = result("run", beta=np.append(np.linspace(0, 1, 201), 50))
    series = (data.beta + TIME).where((data.beta < 50) | (TIME < 0.5))
    figure = draw(with_series(data, I=series))["trajectories"]
    axes = figure.axes[0]
    np.testing.assert_allclose(line(axes, "median").get_ydata(), 0.5 + TIME)
    for band, ends in zip(axes.collections, [(0.025, 0.975), (0.25, 0.75)], strict=True):
        t, y = band.get_paths()[0].vertices.T
        assert ((y - t).min(), (y - t).max()) == pytest.approx(ends)
    assert "201 good runs of the 202" in figure.get_label()
    assert axes.get_xlabel() == "time (day)"


def test_starting_points_give_a_phase_portrait_of_the_states_that_were_varied():
    data = result(**{"S(0)": [1.0, 2.0, 3.0], "I(0)": [4.0, 5.0]})
    zero = data.status * TIME
    data = with_series(data, R=zero, S=zero + data["S(0)"] * (1 - TIME), I=zero + data["I(0)"])
    axes = draw(data)["phase"].axes[0]
    assert {*map(tuple, line(axes, "start").get_xydata())} == {
        (s, i) for s in (1, 2, 3) for i in (4, 5)
    }
    assert {*map(tuple, line(axes, "end").get_xydata())} == {(0, 4), (0, 5)}
    other = result(beta=BETA)
    assert "phase" not in draw(with_series(other, S=other.R0 * TIME, I=other.R0 * TIME))


def test_array_outputs_get_a_line_a_bar_or_a_panel_for_each_element():
    data, ages = result(beta=BETA, gamma=GAMMA), xr.DataArray([1.0, 2.0, 3.0], dims="age")
    data["size"] = data.R0 * ages
    data = with_series(data, I=data["size"] * TIME)
    panels = draw(data)["size"].axes[:3]
    assert [axes.get_title() for axes in panels] == ["age 0", "age 1", "age 2"]
    assert len({artists(axes, QuadMesh)[0].norm.vmax for axes in panels}) == 1
    along = draw(data.isel(gamma=0))["size"].axes[0]
    np.testing.assert_allclose(line(along, "age 2").get_ydata(), 15 * BETA)
    single = draw(data.isel(gamma=0, beta=0))
    assert [bar.get_width() for bar in single["size"].axes[0].patches] == [0.5, 1, 1.5]
    assert key(single["trajectories"]) == ["age 0", "age 1", "age 2"]


def test_elasticities_are_coloured_about_0_whatever_their_poles():
    data = result(beta=BETA, gamma=GAMMA)
    data["e"] = (1 / (data.R0 - 1.0001)).assign_attrs(formula="elasticity(equilibrium(I), beta)")
    mesh = artists(draw(data)["e"].axes[0], QuadMesh)[0]
    assert mesh.cmap.name == style.DIVERGING
    assert -mesh.norm.vmin == mesh.norm.vmax < 50 and mesh.colorbar.extend == "both"


def test_a_tornado_ranks_by_size_and_keeps_signs_and_undefined_values():
    names = ["beta", "mu_h", "p", "I(0)", "cases"]
    values = ("parameter", [0.5, -2, 0, np.nan, 1], {"formula": "elasticity(peak(I))"})
    axes = tornado(xr.Dataset({"elasticity": values}, {"parameter": names})).axes[0]
    ticks = [text.get_text() for text in axes.get_yticklabels()]
    assert ticks == [r"$\mu_{h}$", "cases", r"$\beta$", "$I(0)$"] and axes.yaxis_inverted()
    assert [bar.get_width() for bar in axes.patches] == [-2, 1, 0.5, 0]
    assert [text.get_text() for text in axes.texts] == ["−2", "1", "0.5", "no value"]
    assert axes.get_xlabel() == "Elasticity of peak($I$)"


def test_a_constant_output_is_not_drawn_as_its_rounding_errors():
    data = result(beta=BETA)
    data["N"] = 1000 + 1e-11 * np.sin(data.R0)
    assert draw(data)["N"].axes[0].get_ylim() == pytest.approx((950, 1050))


def test_a_result_far_larger_than_memory_is_read_by_strides():
    side = np.linspace(0.1, 1, 10_000)
    shape = (side.size, side.size, 1000)
    data = xr.Dataset(
        {
            "status": (("beta", "gamma"), np.broadcast_to(np.uint16(0), shape[:2])),
            "R0": (("beta", "gamma"), np.broadcast_to(2 * side, shape[:2])),
            "I": (("beta", "gamma", "time"), np.broadcast_to(np.arange(1000.0), shape)),
        },
        {"beta": side, "gamma": side, "time": np.arange(1000.0)},
    )
    tracemalloc.start()
    figures = draw(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert list(figures) == ["R0", "trajectories"] and peak < 150e6


@settings(max_examples=40)
@given(st.text(alphabet="ab_$\\{}^%#&~ *[]0(),\n\0βI", max_size=12))
def test_no_text_is_taken_for_mathematics(text):
    for escaped in (labels.plain(text), labels.symbol(text)):
        MathTextParser("path").parse(f"{escaped}$x$")
    assert not re.search(r"(?<!\\)\$", labels.plain(text))


def test_users_text_reaches_the_picture_unchanged():
    names = [r"$\frac$", "_hidden", "5$ or 6$"]
    data = result("run", beta=[1.0, 2.0, 3.0]).assign_coords(case=("run", names))
    with matplotlib.rc_context({"text.usetex": True, "svg.fonttype": "none"}):
        figure = draw(with_series(data, I=data.R0 * TIME))["trajectories"]
        svg = style.render(figure, "svg").decode()
    assert all(f"{name}</text>" in svg for name in names)


@pytest.mark.parametrize(
    "ending, start", [("png", b"\x89PNG"), ("svg", b"<?xml"), ("pdf", b"%PDF")]
)
def test_a_million_cells_make_a_small_file(tmp_path, ending, start):
    data = result(beta=np.linspace(0.1, 2, 1000), gamma=np.linspace(0.2, 1, 1000))
    sweep.plot(data, only="R0", path=tmp_path / f"map.{ending}")
    content = (tmp_path / f"map.{ending}").read_bytes()
    assert content.startswith(start) and len(content) < 250_000


def test_several_figures_get_distinct_files_inside_the_folder(tmp_path):
    figure = style.new_figure("")[0]
    paths = save_all(dict.fromkeys(["peak_I", "peak_i", "../x"], figure), tmp_path / "a.svg")
    assert [path.name for path in paths] == ["a-peak_I.svg", "a-peak_i_.svg", "a-x.svg"]
    assert sorted(tmp_path.iterdir()) == sorted(paths)


def test_plot_slices_a_grid_and_says_where():
    figure = sweep.plot(result(beta=BETA, gamma=[0.25, 0.5, 1]), at={"gamma": 0.52})["R0"]
    np.testing.assert_allclose(figure.axes[0].lines[0].get_ydata(), 2 * BETA)
    assert figure.get_suptitle() == r"$\gamma$ = 0.5"


@pytest.mark.parametrize(
    "options, message",
    [
        ({"path": "a.jpg"}, ".png, .svg or .pdf"),
        ({"only": "peak_i"}, 'Did you mean "peak_I"'),
        ({"at": {"bet": 1}}, 'Did you mean "beta"'),
        ({"at": {"beta": 9}}, "from 0.1 to 2"),
        ({"at": {"beta": 1}}, "nothing to plot"),
        ({"dpi": 0}, "dpi is 0"),
    ],
)
def test_plot_refuses_clearly(options, message):
    with pytest.raises(SweepError, match=message):
        sweep.plot(result(beta=BETA), **options)
