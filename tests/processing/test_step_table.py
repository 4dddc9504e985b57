"""A step that is added to the table gets all that it declares, with no other edit."""

import numpy as np
import pytest

import napari_mrsi
from napari_mrsi.model.messages import Message
from napari_mrsi.model.spectra import Step
from napari_mrsi.processing.step_definition import OptionalStep
from napari_mrsi.processing.step_table import STEPS
from napari_mrsi.processing.steps import record_step, transform_fids
from napari_mrsi.report.methods import paragraph
from napari_mrsi.settings.fit import FitSettings
from napari_mrsi.settings.idle import IdleRule
from napari_mrsi.settings.processing import ProcessingSettings
from tests.exam.made import codes, fit, naa_mm, subject

pytestmark = pytest.mark.usefixtures("quick_reports")


class Doubling(OptionalStep):
    """It is always requested, since a test cannot add a setting."""

    name = "doubling"

    def requested(self, method):
        return (2,)

    def apply(self, data, values, exam, work):
        doubled = transform_fids(data, work, "Doubling", lambda fids, _: values[0] * fids)
        return record_step(doubled, "Scaling", "The FIDs were doubled.", Step(self.name, values))

    def caveats(self, step):
        yield Message.warning("doubled", f"Amplitudes are {step.values[0]} times too large.")

    def idle_rules(self, exam, method):
        yield IdleRule(exam.water is None, ["skip_ms"], "the test says so")


@pytest.fixture
def step():
    STEPS.append(added := Doubling())
    yield added
    STEPS.remove(added)


def test_it_is_taken_once_and_is_in_the_history_and_the_methods(tmp_path, step):
    first = fit(subject(tmp_path)[0])
    assert "The FIDs were doubled." in paragraph(first, str)
    exported = napari_mrsi.save_result(first, tmp_path / "out") / "spectra" / "data.nii.gz"
    assert napari_mrsi.load(exported).steps_named("doubling") == [Step("doubling", (2,))]
    again = fit(exported)
    np.testing.assert_allclose(again.amplitude("NAA").value, first.amplitude("NAA").value, 1e-4)
    assert codes(first) == codes(again) == {"doubled"}


def test_a_release_without_it_says_that_it_cannot_read_the_history(tmp_path, step):
    out = napari_mrsi.save_result(fit(subject(tmp_path)[0]), tmp_path / "out")
    step.name = "another"
    with pytest.warns(napari_mrsi.MrsiWarning, match="cannot be read"):
        napari_mrsi.load(out / "spectra" / "data.nii.gz")


@pytest.mark.parametrize(("acts_on_water", "expected_mm"), [(False, 24), (True, 12)])
def test_the_water_scan_gets_it_if_it_says_so(tmp_path, step, acts_on_water, expected_mm):
    step.acts_on_water = acts_on_water
    scan, water = subject(tmp_path)
    assert naa_mm(fit(scan, water=water)) == pytest.approx(expected_mm, rel=0.05)


@pytest.mark.parametrize("mixes_voxels", [False, True])
def test_the_point_spread_is_settled_first_if_it_mixes_voxels(tmp_path, step, mixes_voxels):
    step.mixes_voxels = mixes_voxels
    facts = fit(subject(tmp_path, (1, 1))[0]).data.acquisition
    assert (facts.point_spread.value is not None) == mixes_voxels


def test_a_time_course_refuses_it_if_it_says_so(samples, step):
    step.acts_on_frames = False
    with pytest.raises(napari_mrsi.MrsiError, match="--doubling cannot be used on a time course"):
        napari_mrsi.dynamic(samples / "calf" / "csi.nii.gz")


def test_its_idle_rule_gives_a_warning(tmp_path, step):
    scan, water = subject(tmp_path)
    warning = "--skip-ms has no effect, since the test says so."
    assert warning in fit(scan, skip_ms=1).warnings
    assert warning not in fit(scan, skip_ms=1, water=water).warnings


def test_an_optional_step_is_named_for_its_setting():
    optional = {step.name for step in STEPS if isinstance(step, OptionalStep)}
    assert optional <= {*FitSettings.model_fields, *ProcessingSettings.model_fields}
    assert len({step.name for step in STEPS}) == len(STEPS)
