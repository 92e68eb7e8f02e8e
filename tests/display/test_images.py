"""An image is drawn as an image, with its regions and their intervals."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import compat as cc

LABELS = np.zeros((4, 6), int)
LABELS[:2, :2], LABELS[2:, 3:] = 1, 2
IMAGE = np.array([0.1, 0.9, 0.5])[LABELS]
X = cc.Box(0, 1, 24) & cc.TotalVariation((4, 6), 8)


def observed(A=None, **options):
    problem = cc.Problem(np.eye(24) if A is None else A, X, cc.Gaussian(0.05), **options)
    return problem, problem.observe(IMAGE, 0)


def bars(ax):
    return np.array(ax.collections[0].get_segments())[..., 1].T


def test_a_fit_shows_the_data_the_regions_and_their_intervals():
    problem, omega = observed(B=cc.region_means(LABELS))
    result, (data, image, intervals) = cc.fit(problem, omega), Figure().subplots(1, 3)
    assert result.plot([data, image, intervals], signal=IMAGE) is image
    np.testing.assert_array_equal(data.images[0].get_array(), omega.reshape(4, 6))
    np.testing.assert_array_equal(image.images[0].get_array(), result.signal.reshape(4, 6))
    np.testing.assert_array_equal(bars(intervals), [result.lower, result.upper])
    np.testing.assert_allclose(intervals.lines[1].get_ydata(), [0.9, 0.5])
    outline = image.collections[1].get_paths()[0].get_extents()
    np.testing.assert_allclose(outline.extents, [2.5, 1.5, 5.5, 3.5])
    assert [text.get_text() for text in image.texts] == ["row 0", "row 1"]
    assert [text.get_text() for text in intervals.get_xticklabels()] == ["row 0", "row 1"]
    image.figure.draw_without_rendering()


def test_missing_pixels_are_left_blank(tmp_path):
    problem, omega = observed(B=cc.region_means(LABELS))
    photograph = np.ma.array(omega.reshape(4, 6), mask=np.eye(4, 6, 1))
    result = cc.fit(problem, photograph)
    result.save(tmp_path / "fit.npz")
    for each in result, cc.load(tmp_path / "fit.npz"):
        data, image, intervals = Figure().subplots(1, 3)
        each.plot([data, image, intervals])
        drawn = data.images[0].get_array()
        np.testing.assert_array_equal(drawn.filled(np.nan), photograph.filled(np.nan))
    image.figure.draw_without_rendering()
    assert intervals.get_legend().get_window_extent().y0 >= intervals.bbox.y1


def test_the_contrast_of_a_photograph_is_drawn_as_images():
    estimate = cc.design(observed()[0], "coordinate")
    panels = estimate.plot(Figure().subplots(), columns=2).child_axes
    assert [panel.get_xlabel() for panel in panels] == ["H[:, 0]", "H[:, 1]"]
    np.testing.assert_array_equal(panels[1].images[0].get_array(), estimate.H[:, 1].reshape(4, 6))
    assert not estimate.plot(Figure().subplots(), grid=np.arange(24)).child_axes


def test_one_axes_is_split():
    problem, omega = observed(np.eye(24)[::2], B=cc.region_means(LABELS))
    estimate, figure = cc.design(problem, "coordinate"), Figure()
    estimate.plot(figure.subplots(), omega=omega)
    image, intervals = figure.axes
    assert image.images[0].get_array().shape == (4, 6)
    np.testing.assert_allclose(bars(intervals), estimate.intervals(omega), atol=1e-6)
    with pytest.raises(cc.InputError, match="one axes or on three"):
        estimate.plot(Figure().subplots(2), omega=omega)


def test_the_intervals_of_all_pixels_are_an_image_of_widths():
    result, (_, image, widths) = cc.fit(*observed()), Figure().subplots(1, 3)
    result.plot([_, image, widths], signal=IMAGE)
    np.testing.assert_allclose(widths.images[0].get_array().ravel(), result.upper - result.lower)
    assert "in 0 pixels" in widths.get_title()
    assert not result.plot(Figure().subplots(), grid=np.arange(24)).images
