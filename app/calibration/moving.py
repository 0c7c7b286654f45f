"""Have the operator, or a simulated stage, move the target."""

from collections.abc import Iterator

from app.calibration.counting import Count
from app.calibration.session import Session
from drivers.source import DeviceError
from dsp.arrays import Records

_TYPICAL_WAVELENGTH_M = 1064e-9
_STAGE_SHARE = 0.6  # of the top speed
_PATIENCE_S = 120.0


def wavelength_m(session: Session) -> float:
    """Near enough to judge a move by."""
    return session.calibration().wavelength_m or _TYPICAL_WAVELENGTH_M


def top_speed_m_s(session: Session) -> float:
    """A quarter of a fringe in each cycle."""
    return 0.25 * wavelength_m(session) * session.fm_hz


def rows_of_move(session: Session, count: Count, distance_m: float) -> Iterator[Records]:
    """Rows from now on, until the caller has seen enough. A simulated stage makes the move."""
    speed_m_s = _STAGE_SHARE * top_speed_m_s(session)
    if session.stage:
        session.stage.move_by(distance_m, speed_m_s)
    allowed_s = _PATIENCE_S + 10.0 * abs(distance_m) / speed_m_s
    start_s = count.time_s
    while count.time_s < start_s + allowed_s:
        yield count.more()
    raise DeviceError(f"The move was not done within {allowed_s:.0f} s, so nothing was changed.")
