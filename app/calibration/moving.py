"""Have the operator, or a simulated stage, move the target."""

from app.calibration.attempt import Attempt
from app.calibration.counting import Count
from drivers.source import DeviceError
from dsp.arrays import Records

_TYPICAL_WAVELENGTH_M = 1064e-9
_STAGE_SHARE = 0.6  # of the top speed
_PATIENCE_S = 120.0


def wavelength_m(attempt: Attempt) -> float:
    """Near enough to judge a move by."""
    return attempt.calibration().wavelength_m or _TYPICAL_WAVELENGTH_M


class Move:
    """A change of the path that was asked for. A simulated stage starts on it at once."""

    def __init__(self, attempt: Attempt, count: Count, distance_m: float, how: str) -> None:
        top_speed_m_s = 0.25 * wavelength_m(attempt) * attempt.fm_hz
        self.text = (
            f"Now {'lengthen' if distance_m > 0 else 'shorten'} the path by {how}, "
            f"slower than {1e6 * top_speed_m_s:.0f} µm/s."
        )
        attempt.tell(None, self.text)
        if attempt.stage:
            attempt.stage.move_by(distance_m, _STAGE_SHARE * top_speed_m_s)
        self._count, self._start_s = count, count.time_s
        self._allowed_s = _PATIENCE_S + 20.0 * abs(distance_m) / top_speed_m_s

    def more(self) -> Records:
        """The next rows."""
        if self._count.time_s > self._start_s + self._allowed_s:
            raise DeviceError(
                f"The move was not done within {self._allowed_s:.0f} s, so nothing was changed."
            )
        return self._count.more()
