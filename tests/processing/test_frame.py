import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from napari_mrsi.model.geometry import Geometry, Image
from napari_mrsi.report.planes import DisplayFrame, SliceOrientation


@st.composite
def geometries(draw, shape):
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    affine = np.eye(4)
    affine[:3, :3] = Rotation.random(None, rng).as_matrix() * rng.uniform(2, 6, 3)
    affine[:3, 0] *= rng.choice([-1, 1])
    affine[:3, 3] = rng.uniform(-5, 5, 3) - affine[:3, :3] @ np.array(shape) / 2
    return Geometry(shape, affine)


@given(geometries((4, 3, 2)))
def test_a_placed_map_keeps_each_voxel_where_it_is_in_the_scanner(geometry):
    frame, numbers = DisplayFrame.of(geometry), np.arange(24).reshape(4, 3, 2)
    placed = frame.place(numbers)
    assert (np.diag(frame.directions[::-1]) > 0).all()
    for voxel in np.ndindex(numbers.shape):
        position = (
            placed.origin_mm + placed.step_mm * np.argwhere(placed.array == numbers[voxel])[0]
        )
        scanner = geometry.to_scanner(voxel)
        assert frame.to_scanner(position) == pytest.approx(scanner)
        assert frame.voxel_at(position + 0.49 * placed.step_mm) == voxel


@given(geometries((4, 3, 2)), geometries((14, 12, 10)))
def test_reslicing_keeps_a_linear_field(grid, anatomy):
    slope, frame = np.array([1.0, -2.0, 0.5]), DisplayFrame.of(grid)
    field = anatomy.to_scanner(np.moveaxis(np.indices(anatomy.shape), 0, -1)) @ slope
    placed = frame.reslice(Image(field, anatomy))
    cells = np.moveaxis(np.indices(placed.array.shape), 0, -1)
    scanner = frame.to_scanner(placed.origin_mm + placed.step_mm * cells)
    index = anatomy.from_scanner(scanner)
    inside = ((index > 0) & (index < np.array(anatomy.shape) - 1)).all(axis=-1)
    assert inside.sum() > 300
    np.testing.assert_allclose(placed.array[inside], (scanner @ slope)[inside], atol=1e-3)


def test_a_side_far_from_any_scanner_axis_gets_two_letters():
    affine = np.eye(4)
    affine[:3, :3] = Rotation.from_euler("z", 30, degrees=True).as_matrix()
    sides = DisplayFrame.of(Geometry((4, 4, 1), affine)).side_letters(SliceOrientation(0))
    assert sides == {"top": "AL", "bottom": "PR", "left": "RA", "right": "LP"}


@given(geometries((4, 3, 2)), st.integers(0, 2))
def test_any_plane_of_any_grid_is_shown_as_radiologists_look_at_it(geometry, axis):
    frame = DisplayFrame.of(geometry)
    up, left = (frame.to_scanner(way) for way in frame.upright(axis).up_and_left)
    # Sagittal: head up, nose left. Coronal: head up. Axial: nose up. Both: the right side left.
    wanted_up, wanted_left = ((2, 1), (2, 0), (1, 0))[np.abs(frame.directions[:, axis]).argmax()]
    assert up[wanted_up] > 0.7 and left[wanted_left] > 0.5 and abs(left[wanted_up]) < 0.02
