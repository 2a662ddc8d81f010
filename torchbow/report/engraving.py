"""The printed score on the page, with what the script needs to colour and follow its notes."""

import json
import math
import re
from collections.abc import Collection
from pathlib import Path

from torchbow._internal.checks import warn
from torchbow.io.musicxml.excerpt import marked_excerpt
from torchbow.report.lesson.facts import Lesson

_WIDTHS = {"wide": 2600, "narrow": 950}  # tenths of a millimetre: for a desk, and for a phone
_OPTIONS = {
    "adjustPageHeight": True,
    "pageHeight": 6000,
    "breaks": "auto",
    "header": "none",
    "footer": "none",
    "svgViewBox": True,
    "svgHtml5": True,
    "svgFormatRaw": True,
    "spacingSystem": 8,
}
_CONTROLS = """<h2>The score</h2><p class="help">Colour by
<label><input type="radio" name="colour" value="cents" checked> intonation</label>
<label><input type="radio" name="colour" value="slip"> timing</label>:
<b class="under">flat or early</b>, <b class="right">right</b>, <b class="over">sharp or late</b>,
<b class="wrong">a wrong note</b>, <b class="absent">left out</b>. Click a note to hear it.</p>"""


def engraved(source: Path, lesson: Lesson, wrong_rows: Collection[int] = ()) -> str:
    """The section with the score, or nothing if it cannot be engraved. ``wrong_rows`` get a colour of their own."""
    import verovio

    verovio.enableLog(verovio.LOG_OFF)
    heard = [note for note in lesson.notes if note.played]
    first, last = min(note.row for note in heard), max(note.row for note in heard)
    document = marked_excerpt(source, {note.printed for note in lesson.notes[first : last + 1]})
    fonts = str(Path(verovio.__file__).with_name("data"))
    layouts = []
    for name, width in _WIDTHS.items():
        toolkit = verovio.toolkit(False)
        toolkit.setResourcePath(fonts)  # the default is known only to the thread that imported verovio
        toolkit.setOptions({**_OPTIONS, "pageWidth": width})
        if not toolkit.loadData(document):
            warn(f"{source} could not be engraved, so the report has no printed score")
            return ""
        pages = "".join(toolkit.renderToSVG(page + 1) for page in range(toolkit.getPageCount()))
        layouts.append(f'<div class="{name}">{_inert(pages)}</div>')
    rows = [
        [
            note.printed,
            *(None if math.isnan(x) else round(x, 3) for x in (note.onset, note.offset, note.cents, note.slip)),
            note.row in wrong_rows,
        ]
        for note in sorted(heard, key=lambda note: note.onset)
    ]
    absent = sorted({note.printed for note in lesson.notes if note.missed} - {note.printed for note in heard})
    data = json.dumps({"played": rows, "absent": absent}, separators=(",", ":"))
    return f'{_CONTROLS}<div id="score" data-notes=\'{data}\'>{"".join(layouts)}<div id="cursor"></div></div>'


def _inert(svg: str) -> str:
    """Without links to anything outside the page, which a score may carry."""
    return re.sub(r'\s(?:xlink:)?href="(?!#)[^"]*"', "", svg)
