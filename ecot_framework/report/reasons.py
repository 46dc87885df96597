"""Draw a row's reasons for the page: a value against the nulls' range, a text with its words marked, or an image."""

import base64
import io
from collections.abc import Sequence
from typing import Any

import numpy as np

from ecot_framework.numerics.arrays import Array
from ecot_framework.reasons.reason import Reason
from ecot_framework.reasons.words import word_pattern
from ecot_framework.report.tables import printable

_MOST_CHARACTERS = 400
_MOST_PIXELS = 96
# However far out a value lies, the nulls' range keeps this much of the strip.
_LEAST_RANGE = 0.25
_CHANNELS = (1, 3, 4)


def strip_of(reason: Reason) -> dict[str, int] | None:
    """Places along a strip, in per cent: for a quantity the nulls' range and the value, and else the nulls' share."""
    if not reason.scale:
        return None if reason.share is None else {"share": round(100 * reason.share)}
    lowest, low, _, high, highest, value = np.array(reason.scale) / 2  # No difference of halves can overflow.
    if highest > lowest:
        reach = (highest - lowest) * (1 / _LEAST_RANGE - 1)
        value = np.clip(value, lowest - reach, highest + reach)
    start, end = min(lowest, value), max(highest, value)
    places = {"lowest": lowest, "low": low, "high": high, "highest": highest, "value": value}
    return {name: round(100 * (place - start) / ((end - start) or 1)) for name, place in places.items()}


def marked(text: str, words: Sequence[str]) -> list[tuple[str, bool]]:
    """A text in pieces, each with whether it is one of the words. A long one is cut around the first word."""
    text = printable(text)
    matches = [match for match in word_pattern().finditer(text) if match[0].lower() in words]
    first = next((match.start() for match in matches if match[0].lower() == words[0]), 0)
    start = max(0, min(first - _MOST_CHARACTERS // 2, len(text) - _MOST_CHARACTERS))
    end, pieces = start + _MOST_CHARACTERS, [("... " if start else "", False)]
    for match in matches:
        if start <= match.start() and match.end() <= end:
            pieces += [(text[start : match.start()], False), (match[0], True)]
            start = match.end()
    return [*pieces, (text[start:end] + (" ..." if end < len(text) else ""), False)]


def image_of(pixels: Array, reasons: Sequence[Reason]) -> dict[str, Any] | None:
    """A small PNG as a data address, and the places of the reasons' pixels in per cent. None if the row is no image."""
    from matplotlib.image import imsave

    has_channels_first = pixels.ndim == 3 and pixels.shape[0] in _CHANNELS and pixels.shape[2] not in _CHANNELS
    pixels = np.moveaxis(pixels, 0, 2) if has_channels_first else np.atleast_3d(pixels)
    if pixels.ndim != 3 or pixels.shape[2] not in _CHANNELS:
        return None
    height, width, _ = pixels.shape
    places = [reason.column[has_channels_first:] for reason in reasons]
    marks = [(round(100 * (place[1] + 0.5) / width), round(100 * (place[0] + 0.5) / height)) for place in places]
    step = -(-max(height, width) // _MOST_PIXELS)
    small = pixels[::step, ::step, :3].astype(float)
    is_a_photo = pixels.dtype == np.uint8 and pixels.shape[2] > 1
    shades = small / 255 if is_a_photo else (small - small.min()) / (np.ptp(small) or 1)
    stream = io.BytesIO()
    imsave(stream, np.broadcast_to(shades, (*shades.shape[:2], 3)).copy(), format="png", metadata={"Software": ""})
    return {"address": f"data:image/png;base64,{base64.b64encode(stream.getvalue()).decode()}", "marks": marks}
