"""Files of time tags, written record by record from the published formats."""

import struct

import numpy as np

T2, T3 = 0x00010207, 0x00010307


def ptu_header(record_type, records, tick_s, delay_s=1e-12, rate_hz=0, duration_ms=None):
    integers = {
        "Measurement_Mode": record_type >> 8 & 0xF,
        "Measurement_SubMode": 0,
        "TTResultFormat_TTTRRecType": record_type,
        "TTResultFormat_BitsPerRecord": 32,
        "TTResult_NumberOfRecords": records,
        "TTResult_SyncRate": rate_hz,
    } | ({"TTResult_StopAfter": duration_ms} if duration_ms else {})
    doubles = {"MeasDesc_GlobalResolution": tick_s, "MeasDesc_Resolution": delay_s}
    tags = [struct.pack("<32siIq", k.encode(), -1, 0x10000008, v) for k, v in integers.items()]
    tags += [struct.pack("<32siId", k.encode(), -1, 0x20000008, v) for k, v in doubles.items()]
    tags += [struct.pack("<32siIq", b"Header_End", -1, 0xFFFF0008, 0)]
    return b"PQTTTR\0\0" + b"1.0.00\0\0" + b"".join(tags)


def write_ptu(path, record_type, records, tick_s, **header):
    records = np.asarray(records, "<u4")
    path.write_bytes(ptu_header(record_type, len(records), tick_s, **header) + records.tobytes())
    return path


def with_overflows(times, high_bits, time_bits):
    """Records in the order of time, with an overflow record wherever the time field wraps."""
    order = np.argsort(times, kind="stable")
    times, high_bits = times[order], high_bits[order]
    wraps = np.diff(times >> time_bits, prepend=0)
    places = np.flatnonzero(wraps)
    return np.insert(high_bits | times % (1 << time_bits), places, 0xFE000000 | wraps[places])


def write_t3(path, channel, pulse, delay_ps, **header):
    """At 10 MHz, in bins of 50 ps."""
    records = with_overflows(pulse, channel << 25 | delay_ps // 50 << 10, 10)
    return write_ptu(path, T3, records, 1e-7, delay_s=5e-11, rate_hz=10**7, **header)


def write_t2(path, channel, pulse, delay_ps, pulses, sync_key=64):
    """At 10 MHz, with a record for each sync."""
    times = np.concatenate([np.arange(pulses) * 10**5, pulse * 10**5 + delay_ps])
    keys = np.concatenate([np.full(pulses, sync_key), channel])
    return write_ptu(path, T2, with_overflows(times, keys << 25, 25), 1e-12, rate_hz=10**7)


def fired(efficiencies, mu, pulses, seed=0):
    """[pulse, pixel]: whether it clicked, in laser light."""
    chances = 1 - np.exp(-mu * np.array(efficiencies))
    return np.random.default_rng(seed).random((pulses, len(chances))) < chances


def tags_of(clicked, centres_ps, seed=0):
    """Channel, pulse and delay of each True in [pulse, channel]. Delays wrap at 100 ns."""
    pulse, channel = np.nonzero(clicked)
    jitter_ps = np.random.default_rng(seed).integers(-300, 300, len(pulse))
    later, delay_ps = np.divmod(np.array(centres_ps)[channel] + jitter_ps, 10**5)
    return channel, pulse + later, delay_ps


def thresholds(clicked):
    """[pulse, k − 1]: whether at least k pixels clicked."""
    return clicked.sum(axis=1, keepdims=True) > np.arange(clicked.shape[1])


def exact(clicked):
    return np.bincount(clicked.sum(axis=1), minlength=clicked.shape[1] + 1).tolist()
