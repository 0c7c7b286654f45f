"""Text files in the layouts that instruments save, for any samples."""

import numpy as np

FS_HZ = 200e3


def _rows(samples, template, start_s=-1e-3):
    times = start_s + np.arange(samples.shape[1]) / FS_HZ
    return [
        template.format(*row, t=time, ms=1e3 * time, i=index)
        for index, (time, row) in enumerate(zip(times, samples.T, strict=True))
    ]


def tektronix_above(samples):
    header = [
        "Model,MDO3014",
        "Firmware Version,1.20",
        "",
        "Waveform Type,ANALOG,",
        "Point Format,Y,",
        "Horizontal Units,s,",
        "Horizontal Scale,0.004,",
        "Horizontal Delay,0.019528,",
        "Sample Interval,5e-06,",
        f"Record Length,{samples.shape[1]},",
        "Gating,0.0% to 100.0%,",
        "Probe Attenuation,10,10",
        "Vertical Units,V,V",
        "Vertical Offset,0,0",
        "Vertical Scale,2,2",
        "Vertical Position,-1.98,0.5",
        *[",,"] * 3,
        "Label,,",
        "TIME,CH1,CH2",
    ]
    return header + _rows(samples, "{t:.4e},{0:g},{1:g}")


def tektronix_beside(samples):
    settings = [
        f"Record Length,{samples.shape[1]:e}",
        "Sample Interval,5.000000e-06",
        "Trigger Point,1.250000000000e+03",
        *[","] * 3,
        "Source,CH1",
        "Vertical Units,V",
        "Vertical Scale,5.000000e-01",
        "Horizontal Units,s",
        "Pt Fmt,Y",
        "Probe Atten,1.000000e+00",
        "Firmware Version,FV:v22.11",
    ]
    rows = _rows(samples, ",,  {t:.12f},  {0:.5f},")
    return [(settings[i] if i < len(settings) else ",") + row for i, row in enumerate(rows)]


def siglent(samples):
    header = [
        f"Record Length,Analog:{samples.shape[1]}",
        "Sample Interval,CH1:0.000005000 CH2:0.000005000",
        "Vertical Scale,CH1:0.50 CH2:0.50",
        "Horizontal Scale, 0.000100000",
        "Source,CH1,CH2",
        "Second,Volt,Volt",
    ]
    return header + _rows(samples, "{t:.11f},{0:.5f},{1:.5f}")


def siglent_without_names(samples):
    header = ["Sample Rate,200000.0", "Horizontal Scale, 0.000010000", "Second,Volt"]
    return header + _rows(samples, "{t:.11f},{0:.5f},")


def rigol(samples):
    header = ["X,CH1,CH2,Start,Increment,", "Sequence,Volt,Volt,-1.000000e-03,5.000000e-06,"]
    return header + _rows(samples, "{i},{0:e},{1:e},")


def rigol_without_times(samples):
    return ["CH1V,CH2V,t0 =-0.001, tInc = 5e-06,", *_rows(samples, "{0:e},{1:e},,")]


def keysight(samples):
    return ["x-axis,1,2", "second,Volt,Volt", *_rows(samples, "{t:+.5E},{0:+.8E},{1:+.8E}")]


def moku(samples):
    header = [
        "% Moku:Go Data Logger",
        "% Acquisition rate: 2.0000000000e+05 Hz, Precision mode",
        "% Output 2 (off) - Square, 50.000 000 000 kHz, 500.0 mVpp",
        "% Time (s), Input 1 (V), Input 2 (V)",
    ]
    return header + _rows(samples, "{t:.12e}, {0:e}, {1:e}")


def picoscope(samples):
    rows = _rows(samples * [[1], [1e3]], "{ms:.8f}\t{0:.8f}\t{1:.8f}")
    return ["Frequenz\tKanal A\tKanal B", "(ms)\t(V)\t(mV)", "", *rows]


def labview_header(delta_x, names="X_Value\tleft\tright\tComment"):
    return [
        "LabVIEW Measurement\t",
        "Separator\tTab",
        "Time\t10:45:47.035",
        "***End_of_Header***\t",
        "\t",
        "Channels\t2\t\t",
        "Samples\t100\t100\t",
        "X0\t0.0E+0\t0.0E+0\t",
        f"Delta_X\t{delta_x}\t{delta_x}\t",
        "***End_of_Header***\t\t\t",
        names,
    ]


def labview(samples):
    rows = _rows(samples, "{t:.6f}\t{0:.6f}\t{1:.6f}")
    return [*labview_header("5.000000E-6"), f"{rows[0]}\tlaser on", *rows[1:]]


def labview_without_times(samples):
    return labview_header("0.000005") + _rows(samples, "\t{0:.6f}\t{1:.6f}")


def labview_in_segments(samples):
    header, rows = labview_header("0.000005"), _rows(samples, "{t:.6f}\t{0:.6f}\t{1:.6f}")
    return header + rows[:20] + header[4:] + rows[20:]


def labview_with_two_times(samples):
    header = labview_header("0.000005", "X_Value\tleft\tX_Value\tright\tComment")
    return header + _rows(samples, "{t:.6f}\t{0:.6f}\t{t:.6f}\t{1:.6f}")


def rate_in_header(samples):
    return ["# Sample rate (kHz): 200", "left,right", *_rows(samples, "{0:.4f},{1:.4f}")]


def pandas(samples):
    return [",time_ms,left,right", *_rows(samples, "{i},{ms:.3f},{0},{1}")]


def time_last(samples):
    return ["left arm [V] right arm [V] t[ms]", *_rows(samples, "{0:.4f} {1:.4f} {ms:.3f}")]


def time_of_day(samples):
    rows = _rows(samples, "2026-03-01 12:00:{t:09.6f},{0:.4f},{1:.4f}", start_s=7.0)
    return ["Timestamp,left,right", *rows]


LAYOUTS = {
    layout.__name__: (layout, 1 if layout in (tektronix_beside, siglent_without_names) else 2)
    for layout in (
        tektronix_above,
        tektronix_beside,
        siglent,
        siglent_without_names,
        rigol,
        rigol_without_times,
        keysight,
        moku,
        picoscope,
        labview,
        labview_without_times,
        labview_in_segments,
        labview_with_two_times,
        rate_in_header,
        pandas,
        time_last,
        time_of_day,
    )
}
