"""A stand-in for NI's C library, under the real nidaqmx package.

It is plugged in through private names of nidaqmx, whose version is pinned for that reason.
"""

import ctypes
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from nidaqmx import _lib, constants
from nidaqmx.error_codes import DAQmxErrors

from drivers.simulated.hardware.daq_device import DaqDevice, DaqmxError, Task

_NOT_SUPPORTED, _BAD_VALUE, _BAD_TASK = -200452, -200077, -200088


class _Function:
    """Checks its arguments as ctypes would, and turns a refusal into a return code."""

    def __init__(self, library: "DaqLibrary", name: str, body: Callable[..., int | None]) -> None:
        self._library, self._name, self._body = library, name, body
        self.argtypes: list[Any] | None = None

    def __call__(self, *arguments: Any) -> int:
        for kind, argument in zip(self.argtypes or [], arguments, strict=False):
            kind.from_param(argument)
        try:
            if code := self._library.refusals.pop(self._name, 0):
                raise DaqmxError(code)
            return self._body(*arguments) or 0
        except DaqmxError as error:
            self._library.last_code = error.code
            return error.code


def _give(value: Any, target: Any, size: int | None = None) -> int:
    """Fill an output. Text and arrays are asked for twice, first with no room, for their size."""
    if size is None:
        target._obj.value = value
        return 0
    data = value.encode() + b"\0" if isinstance(value, str) else np.asarray(value, float).tobytes()
    if not size:
        return len(data) if isinstance(value, str) else len(value)
    ctypes.memmove(target, data, len(data))
    return 0


def _answer(table: dict[int, Callable[[], Any]], attribute: int, *output: Any) -> int:
    if attribute not in table:
        raise DaqmxError(_NOT_SUPPORTED)
    return _give(table[attribute](), *output)


class DaqLibrary:
    """The functions that dfmi's use of nidaqmx calls. Their names here lack the DAQmx prefix."""

    def __init__(self, device: DaqDevice) -> None:
        self.last_code = 0
        self.refusals: dict[str, int] = {}
        """For a function's name, the code that its next call returns."""
        self._device = device
        self._handles: dict[int, Task] = {}
        self._created = 0
        functions: dict[str, Callable[..., int | None]] = {
            "CreateTask": self._create_task,
            "ClearTask": self._clear_task,
            "StartTask": lambda handle: device.start(self._task(handle)),
            "TaskControl": lambda handle, _action: device.commit(self._task(handle)),
            "CreateAIVoltageChan": self._create_input,
            "CreateAOVoltageChan": lambda handle, name, _alias, low, high, *_: device.add_channel(
                self._task(handle), name, True, max(-low, high)
            ),
            "CfgSampClkTiming": self._configure_clock,
            "CfgDigEdgeStartTrig": self._configure_trigger,
            "ReadBinaryI16": self._read,
            "ReadBinaryI32": self._read,
            "WriteAnalogF64": self._write,
            "GetTaskAttribute": self._get_task,
            "GetReadAttribute": self._get_task,
            "GetWriteAttribute": self._get_task,
            "GetTimingAttribute": self._get_task,
            "GetTimingAttributeEx": lambda handle, _devices, *rest: self._get_task(handle, *rest),
            "GetChanAttribute": self._get_channel,
            "GetDeviceAttribute": self._get_device,
            "GetSystemInfoAttribute": self._get_system,
            "SetBufferAttribute": self._set_task,
            "SetTimingAttribute": self._set_task,
            "SetWriteAttribute": self._set_task,
            "SetChanAttribute": self._set_coupling,
            "GetExtendedErrorInfo": lambda *output: self._describe(self.last_code, *output),
            "GetErrorString": self._describe,
        }
        for name, body in functions.items():
            setattr(self, f"DAQmx{name}", _Function(self, name, body))

    @contextmanager
    def installed(self) -> Iterator[None]:
        """Have nidaqmx call this library, and afterwards whatever it called before."""
        importer = _lib.lib_importer
        before = importer._windll, importer._cdll, importer._encoding
        importer._windll = importer._cdll = _lib.DaqFunctionImporter(self)
        importer._encoding = "utf-8"
        try:
            yield
        finally:
            importer._windll, importer._cdll, importer._encoding = before

    def _task(self, handle: Any) -> Task:
        if handle.value not in self._handles:
            raise DaqmxError(_BAD_TASK)
        return self._handles[handle.value]

    def _create_task(self, name: str, handle: Any) -> None:
        self._created += 1
        self._handles[self._created] = task = Task(name or f"_unnamedTask<{self._created}>")
        self._device.tasks.append(task)
        _give(self._created, handle)

    def _clear_task(self, handle: Any) -> None:
        self._device.clear(self._task(handle))
        del self._handles[handle.value]

    def _create_input(
        self, handle: Any, name: str, _alias: str, terminal: int, low: float, high: float, *_: Any
    ) -> None:
        pseudo = terminal == constants.TerminalConfiguration.PSEUDO_DIFF.value
        if pseudo and not self._device.model.filter_delay_samples:
            raise DaqmxError(_BAD_VALUE)
        self._device.add_channel(self._task(handle), name, False, max(-low, high))

    def _configure_clock(self, handle: Any, source: str, rate_hz: float, *_: Any) -> None:
        task = self._task(handle)
        task.clock, task.rate_hz = source, rate_hz

    def _configure_trigger(self, handle: Any, source: str, edge: int) -> None:
        task = self._task(handle)
        task.trigger = source
        task.trigger_phase_rad = 0.0 if edge == constants.Edge.RISING.value else np.pi

    def _read(
        self,
        handle: Any,
        count: int,
        timeout_s: float,
        _fill: int,
        array: np.ndarray,
        _size: int,
        got: Any,
        _: Any,
    ) -> None:
        def deliver(codes: np.ndarray) -> None:
            array.reshape(-1)[: codes.size] = codes.reshape(-1)
            _give(codes.shape[1], got)

        try:
            deliver(self._device.read(self._task(handle), count, timeout_s))
        except DaqmxError as error:
            if error.codes is not None:
                deliver(error.codes)
            raise

    def _write(
        self,
        handle: Any,
        count: int,
        _start: bool,
        _timeout: float,
        _fill: int,
        volts: np.ndarray,
        done: Any,
        _: Any,
    ) -> None:
        self._device.write(self._task(handle), volts.reshape(-1))
        _give(count, done)

    def _get_task(self, handle: Any, attribute: int, *output: Any) -> int:
        task = self._task(handle)
        table: dict[int, Callable[[], Any]] = {
            0x1276: lambda: task.name,
            0x1273: lambda: ", ".join(task.channels),
            0x217B: lambda: len(task.channels),  # channels to read
            0x217E: lambda: len(task.channels),  # channels to write
            0x192B: lambda: task.position,  # samples generated
            0x1344: lambda: self._device.rate_hz(task),
            0x1848: lambda: self._device.convert_rate_hz(task),
        }
        return _answer(table, attribute, *output)

    def _set_task(self, handle: Any, attribute: int, value: Any) -> None:
        task = self._task(handle)
        if attribute == 0x186C:
            task.buffer_samples = value.value
        elif attribute == 0x1316:
            task.reference = value.decode()
        elif attribute not in (0x1315, 0x1453):  # the reference's rate; regeneration
            raise DaqmxError(_NOT_SUPPORTED)

    def _set_coupling(self, handle: Any, _channel: str, attribute: int, value: Any) -> None:
        wants_dc = value.value == constants.Coupling.DC.value
        if attribute != 0x64 or not (wants_dc or self._device.model.filter_delay_samples):
            raise DaqmxError(_BAD_VALUE)
        self._task(handle).dc_coupled = wants_dc

    def _get_channel(self, handle: Any, channel: str, attribute: int, *output: Any) -> int:
        task, model = self._task(handle), self._device.model
        kind = constants.ChannelType["ANALOG_OUTPUT" if task.is_output else "ANALOG_INPUT"]
        table: dict[int, Callable[[], Any]] = {
            0x187F: lambda: kind.value,
            0x1815: lambda: task.range_v,
            0x1816: lambda: -task.range_v,
            0x22DA: lambda: 16 if model.bits <= 16 else 32,
            0x1930: lambda: self._device.scaling(task, task.channels.index(channel)),
        }
        if model.filter_delay_samples:
            table[0x2FED] = lambda: model.filter_delay_samples
            table[0x3071] = lambda: constants.DigitalWidthUnits.SAMPLE_CLOCK_PERIODS.value
        return _answer(table, attribute, *output)

    def _get_device(self, name: str, attribute: int, *output: Any) -> int:
        self._device.check_name(name)
        model = self._device.model
        category = constants.ProductCategory[
            "DSA" if model.filter_delay_samples else "X_SERIES_DAQ"
        ]
        table: dict[int, Callable[[], Any]] = {
            0x631: lambda: model.product,
            0x29A9: lambda: category.value,
            0x298F: lambda: model.max_summed_rate_hz is None,
            0x231E: lambda: f"{name}/ai0:{model.inputs - 1}",
            0x231F: lambda: f"{name}/ao0:1",
            0x299B: lambda: [-5.0, 5.0, -10.0, 10.0],
        }
        return _answer(table, attribute, *output)

    def _get_system(self, attribute: int, *output: Any) -> int:
        table: dict[int, Callable[[], Any]] = {
            0x1272: lambda: 25,  # the driver's version, in three parts
            0x1923: lambda: 0,
            0x2F22: lambda: 0,
            0x193B: lambda: self._device.name if self._device.plugged_in else "",
        }
        return _answer(table, attribute, *output)

    def _describe(self, code: int, *output: Any) -> int:
        names = {error.value: error.name for error in DAQmxErrors}
        return _give(f"Simulated: {names.get(code, code)}.", *output)
