"""Smooth a quantity over the frames of a time course, as strongly as the data allow.

Both methods treat the true value as a random walk from frame to frame:

- `smooth_random_walk` is for a value that is measured with a known Gaussian error in each frame,
  such as a phase. It uses a Kalman filter and smoother.
- `track_peak` is for the position of a peak, whose likelihood in one frame may have several maxima.
  It uses a hidden Markov model on a grid of positions.
"""

import numpy as np

from napari_mrsi.model.arrays import Floats

_TRIAL_VARIANCES = np.array([0, *6.0 ** np.arange(11)])
"""The trial values for the variance that a walk gains over the whole time course, in units of the
variance of the values' weighted mean. The first value, zero, means a constant."""
_CONSTANT_BONUS = 2.5
"""A walk must have a log-likelihood this much higher than a constant's to be chosen. A quantity
that is truly constant is then taken for a walk in 1 case of 50."""
_INITIAL_VARIANCE = 1e8
"""The variance before the first frame, in the units of `_TRIAL_VARIANCES`. It is so large that it
has no effect."""
_JUMP_WEIGHT = 0.02
"""The height of the distribution of a peak's rare jumps, relative to that of its ordinary steps."""
_JUMP_LENGTH_STEPS = 3
"""The typical length of such a jump, in SDs of an ordinary step."""
_MIN_LOG_LIKELIHOOD = -200
"""The lowest log-likelihood relative to a frame's best, so that no probability becomes zero."""


def smooth_random_walk(
    values: Floats, information: Floats, times_s: Floats, variance_factor: Floats
) -> tuple[Floats, Floats]:
    """Return the smoothed values and their variances, both of shape (..., frame).

    ``information`` is the inverse variance of each value. For each series, the variance of the
    walk's steps is chosen by maximum likelihood, and may be zero. That variance is multiplied by
    ``variance_factor`` before the smoothing, so a factor above 1 smooths less. There is one factor
    for each series, or one for all of them.
    """
    total_information = information.sum(axis=-1) + 1e-30
    initial_variance = _INITIAL_VARIANCE / total_information
    intervals = np.diff(times_s, prepend=times_s[0]) / np.ptp(times_s)  # these sum to 1

    # Filter with all the trial variances at once, along a new first axis, and keep the likeliest.
    trial_variances = np.multiply.outer(_TRIAL_VARIANCES, 1 / total_information)
    _, _, log_likelihood = _kalman_filter(
        values, information, trial_variances[..., None] * intervals, initial_variance
    )
    log_likelihood[0] += _CONSTANT_BONUS
    best_trial = log_likelihood.argmax(axis=0)
    walk_variance = np.take_along_axis(trial_variances, best_trial[None], axis=0)[0]

    step_variances = (walk_variance * variance_factor)[..., None] * intervals
    mean, variance, _ = _kalman_filter(values, information, step_variances, initial_variance)

    # The backward pass of the Rauch-Tung-Striebel smoother.
    for frame in range(len(intervals) - 2, -1, -1):
        step_variance = step_variances[..., frame + 1]
        gain = variance[..., frame] / (variance[..., frame] + step_variance)
        mean[..., frame] += gain * (mean[..., frame + 1] - mean[..., frame])
        variance[..., frame] = gain * (step_variance + gain * variance[..., frame + 1])
    return mean, variance


def _kalman_filter(
    values: Floats, information: Floats, step_variances: Floats, initial_variance: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return the filtered means and variances (..., frame), and the log-likelihood of each series.

    ``step_variances`` is the variance of the walk's step into each frame. The log-likelihood omits
    a constant.
    """
    means = np.empty(step_variances.shape)
    variances = np.empty(step_variances.shape)
    mean = np.zeros(step_variances.shape[:-1])
    log_likelihood = np.zeros(step_variances.shape[:-1])
    variance = initial_variance
    for frame in range(step_variances.shape[-1]):
        weight = information[..., frame]
        variance = variance + step_variances[..., frame]
        innovation = values[..., frame] - mean
        # This is the variance of the innovation, divided by that of the measurement.
        variance_ratio = 1 + variance * weight
        surprise = np.log(variance_ratio) + weight * innovation**2 / variance_ratio
        log_likelihood = log_likelihood - surprise / 2

        variance = variance / variance_ratio
        mean = mean + variance * weight * innovation
        means[..., frame] = mean
        variances[..., frame] = variance
    return means, variances, log_likelihood


def track_peak(log_likelihood: Floats, step_bins: float) -> Floats:
    """Return the expected position of a peak in each frame, in bins, as (voxel, frame).

    ``log_likelihood`` (voxel, frame, bin) is that of the peak lying in each bin. From one frame to
    the next, the peak usually takes a Gaussian step with the SD ``step_bins``, and rarely jumps. So
    in frames where the peak is faint, its position follows the neighbouring frames and not the
    noise. The method is the forward-backward algorithm.
    """
    n_voxels, n_frames, n_bins = log_likelihood.shape
    bins = np.arange(n_bins)
    distances = bins - bins[:, None]
    transitions = np.exp(-((distances / step_bins) ** 2) / 2)
    transitions += _JUMP_WEIGHT * np.exp(-np.abs(distances) / (_JUMP_LENGTH_STEPS * step_bins))
    transitions /= transitions.sum(axis=1, keepdims=True)

    best = log_likelihood.max(axis=2, keepdims=True)
    likelihood = np.exp(np.maximum(log_likelihood - best, _MIN_LOG_LIKELIHOOD))
    probability = np.empty(likelihood.shape)

    forward = np.ones((n_voxels, n_bins))
    for frame in range(n_frames):
        forward = forward * likelihood[:, frame]
        forward = forward / forward.sum(axis=1, keepdims=True)
        probability[:, frame] = forward
        forward = forward @ transitions

    backward: Floats | float = 1.0
    for frame in range(n_frames - 1, 0, -1):
        backward = (backward * likelihood[:, frame]) @ transitions.T
        backward = backward / np.sum(backward, axis=1, keepdims=True)
        probability[:, frame - 1] *= backward
    return probability @ bins / probability.sum(axis=2)
