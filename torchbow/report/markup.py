"""What the HTML pages share: their frame, their tables, and the sound inside them."""

import base64
import io
import math
from collections.abc import Iterable
from html import escape
from pathlib import Path

from torch import Tensor

from torchbow.io.files import writing

PAGE_RATE = 24000  # of the sound on a page, in Hz
_MP3_OPTIONS = {"b": "64000", "compression_level": "7"}  # the encoder's default search takes six times as long
_PEAK = 0.9


def write_page(path: Path, title: str, header: str, sections: Iterable[str]) -> None:
    """One file that needs no other. ``header`` stays at the top, beside the title."""
    with writing(path) as temporary, temporary.open("w", encoding="utf-8", errors="replace") as page:
        page.write(
            '<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">'
            f"<title>{escape(title)}</title><style>{asset('page.css')}</style>"
            f"<header><h1>{escape(title)}</h1>{header}</header><main>"
        )
        page.writelines(sections)
        page.write("</main></html>")


def asset(name: str) -> str:
    return (Path(__file__).with_name("assets") / name).read_text("utf-8")


def audio_player(audio: Tensor, sample_rate: int) -> str:
    """An audio element that holds its sound as MP3."""
    import av

    gain = _PEAK / max(float(audio.max()), -float(audio.min()), 1e-9)
    encoded = io.BytesIO()
    with av.open(encoded, "w", format="mp3") as container:
        stream = container.add_stream("libmp3lame", rate=PAGE_RATE, options=_MP3_OPTIONS, layout="mono")
        for block in audio.split(1 << 18):
            frame = av.AudioFrame.from_ndarray((gain * block)[None].numpy(), format="fltp", layout="mono")
            frame.sample_rate = sample_rate
            container.mux(stream.encode(frame))
        container.mux(stream.encode(None))
    return f'<audio controls src="data:audio/mpeg;base64,{base64.b64encode(encoded.getvalue()).decode()}"></audio>'


def table(title: str, heads: Iterable[str], rows: Iterable[str]) -> str:
    """A section with a table, or nothing without rows."""
    head, body = "".join(f"<th>{head}</th>" for head in heads), "".join(rows)
    return body and f'<h2>{title}</h2><div class="scroll"><table><tr>{head}</tr>{body}</table></div>'


def figure_cell(value: float, form: str) -> str:
    return f"<td>{'' if math.isnan(value) else form.format(value)}</td>"


def cards(title: str, items: Iterable[str]) -> str:
    """A section of list items side by side, or nothing without any."""
    body = "".join(items)
    return body and f'<h2>{title}</h2><ol class="passages">{body}</ol>'


def audible(start: float, stop: float) -> str:
    """The attributes of an element that plays a stretch when clicked."""
    return "" if math.isnan(start) else f' tabindex="0" data-start="{start:.3f}" data-stop="{stop:.3f}"'
